"""Running the user's training step again, and watching the operations of its loss."""
