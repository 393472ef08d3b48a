"""The callback for PyTorch Lightning."""
