"""Linear models on dense or sparse rows, with their fast paths."""

from hybrid_optax._stored_names import moved_from

__getattr__ = moved_from(__name__)
