"""Named methods, each an Optax chain with the batch sizes and step sizes from its paper.

A named method is a function that builds a `Method` for `hx.run` or `hx.sweep`. Among them, `auto`
needs only a budget. `bound` and `plan` apply the convergence theory.

"The paper" is Tran-Dinh, Pham, Phan and Nguyen, arXiv:1905.05920, and the notation follows it:

- n is the number of samples, and one epoch is n single-sample gradients.
- A stage is one update from a snapshot gradient on b samples, then m updates from mini-batches of
  b̂ samples. A single-loop method has one stage, and a double-loop method has S.
- L is the smoothness constant and η the step size.
- ρ is the variance of a mini-batch's mean as a fraction of the variance of one sample.
- β is the weight of the SARAH term in the hybrid estimator, and 1 − β is the weight of its unbiased
  term.
"""

from hybrid_optax._compat import stored_names as _stored_names
from hybrid_optax.methods._auto import auto
from hybrid_optax.methods._baselines import (
    sarah,
    sgd,
    sgd_decay,
    spider,
    spiderboost,
    storm,
    svrg,
    svrg_plus,
)
from hybrid_optax.methods._chain import proximal
from hybrid_optax.methods._hybrid import bound, hybrid_asl, hybrid_dl, hybrid_sl, hybrid_svrg, plan
from hybrid_optax.methods._saga import hybrid_saga, saga

__all__ = [
    "auto",
    "bound",
    "hybrid_asl",
    "hybrid_dl",
    "hybrid_saga",
    "hybrid_sl",
    "hybrid_svrg",
    "plan",
    "proximal",
    "saga",
    "sarah",
    "sgd",
    "sgd_decay",
    "spider",
    "spiderboost",
    "storm",
    "svrg",
    "svrg_plus",
]

_stored_names.keep_old_names()
