"""What is judged: residuals from pairs (x, y), or from the training loss itself."""
