"""Linear models on dense or sparse rows, with their fast paths."""

# Pickles written by earlier releases import these names from this module.
from hybrid_optax.problems._linear.margins import (  # noqa: F401
    LinearProblem,
    _MarginLoss,
    _no_regularizer,
    _RidgeMarginLoss,
    ridge,
)
