"""Named methods: each an Optax chain and its sizes, with steps from its paper.

`auto` needs only a budget. The others share these keyword arguments.

- `epochs`: a budget of `epochs · n` single-sample gradients, never exceeded. Methods with
  stages run as many whole stages as fit.
- `num_steps`: m + 1, the updates in one stage. A single loop takes this or `epochs`; with
  stages, both together set the stage length and the budget.
- `num_stages`: S, in place of `epochs`; by default 1.
- `batch_size`, `init_batch_size`: b̂ and b.
- `second_batch_size`, for the hybrids: the samples behind the gradient difference; by default
  b̂, which the paper's bounds assume.
- `smoothness`: L; by default the problem's, or else an estimate that `run` makes.
- `step_size`: η, in place of the method's own rule.
- `replace`: whether a batch may hold a sample twice.
"""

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
from hybrid_optax.methods._hybrid import hybrid_asl, hybrid_dl, hybrid_sl, hybrid_svrg
from hybrid_optax.methods._planner import bound, plan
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
