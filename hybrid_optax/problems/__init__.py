"""Linear models on dense or sparse data: generalized linear models and classification losses."""

from hybrid_optax._compat import stored_names as _stored_names
from hybrid_optax.problems._linear.glm import glm
from hybrid_optax.problems._linear.margins import (
    linear,
    logistic_difference,
    nonconvex_logistic,
    two_layer,
)

__all__ = ["glm", "linear", "logistic_difference", "nonconvex_logistic", "two_layer"]

_stored_names.keep_old_names()
