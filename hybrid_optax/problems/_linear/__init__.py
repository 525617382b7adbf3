"""Linear models on dense or sparse rows, with their fast paths."""
