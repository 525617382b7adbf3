"""The library's Optax transformations.

They work on pytrees and closures alone, and know nothing of the data or of the training loop.
"""
