"""What a model would predict for each of its training rows, had that row been left out."""
