"""Linear models on dense or sparse rows, with their fast paths."""

# Pickles of earlier releases look for these here.
from hybrid_optax.problems._linear.margins import (  # noqa: F401
    LinearProblem,
    _MarginLoss,
    _no_regularizer,
    _RidgeMarginLoss,
    ridge,
)
