"""The stopping decision over a training run. It knows nothing of Lightning."""
