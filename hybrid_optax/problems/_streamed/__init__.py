"""Data that is read from a source as it is needed."""
