"""The training examples as opaque batches, fetched as the user's own loader would fetch them."""
