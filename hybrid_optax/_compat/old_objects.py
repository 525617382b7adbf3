"""Converts the pickled objects of earlier releases to today's.

It imports from the layers above, so only `stored_names` loads it, and only to read a pickle.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._transforms.penalties import checked_mask, elastic_value, shrink
from hybrid_optax.methods._baselines import _Storm
from hybrid_optax.methods._chain import (
    Chain,
    DerivedStep,
    Estimator,
    GivenStep,
    Hybrid,
    Increasing,
    PendingStep,
    Plain,
    Profile,
    Sarah,
    Spider,
    Step,
    Svrg,
    Unbiased,
)
from hybrid_optax.methods._method import GivenOptimizer, Method, Recipe, Sizes
from hybrid_optax.problems._linear.features import SparseRows
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._streamed.sources import Batches, Source

_Fields: TypeAlias = dict[str, Any]


@functools.singledispatch
def current_fields(owner: object, fields: _Fields) -> _Fields:
    """Returns the fields that `owner` needs today, given those that any release pickled."""
    return fields


@current_fields.register
def _problem_fields(owner: Problem, fields: _Fields) -> _Fields:
    """In 9b2319d, two of the fields were private."""
    renamed = {"_needs_key": "needs_key", "_batch_sharding": "batch_sharding"}
    return {renamed.get(name, name): value for name, value in fields.items()}


@current_fields.register
def _sparse_fields(owner: SparseRows, fields: _Fields) -> _Fields:
    """In 9b2319d, tiles did not know their rows. The matrix is tiled again."""
    if "owners" in fields:
        return fields
    from scipy.sparse import csr_array

    counts, values, columns = (np.asarray(fields[name]) for name in ("counts", "values", "columns"))
    tiles, places = np.nonzero(values)
    rows = np.repeat(np.arange(len(counts)), counts)[tiles]
    entries = values[tiles, places].astype(float), (rows, columns[tiles, places])
    matrix = csr_array(entries, (len(counts), fields["width"]))
    return vars(SparseRows.from_csr(matrix, values.dtype))


@current_fields.register
def _source_fields(owner: Source, fields: _Fields) -> _Fields:
    """In 59f590a, a source checked its own batches, and any thread could read it."""
    if "_batches" in fields:
        return fields
    fields, batches = dict(fields), Batches()
    batches.row, batches.is_settled = fields.pop("row"), True
    return fields | {"_batches": batches, "is_thread_bound": False}


@current_fields.register
def _method_fields(owner: Method, fields: _Fields) -> _Fields:
    """In 9b2319d, the fields were private, and both batches had one size."""
    if "recipe" in fields:
        return fields
    sizes = fields["_sizes"]
    return {
        "recipe": fields["_recipe"].converted(),
        "sizes": Sizes(**sizes._asdict(), second_batch_size=sizes.batch_size),
        "iterate_weights": fields["_iterate_weights"],
    }


class OldStoppingState(NamedTuple):
    """The `opt_state` of a `MinimizeResult` from 59f590a.

    Attributes:
        snapshots: The number of snapshots taken.
        status: An index into `STATUSES`.
        loss: The loss at the best snapshot.
        grad_norm: The norm of the gradient, or of the gradient mapping, at the best snapshot.
        past: The lowest loss and the lowest bound on the gap up to each snapshot, newest first.
        pull: −⟨g, x⟩ at the best snapshot, the rate at which scaling the params up lowers the loss.
        in_tail: Whether the loss was falling exponentially, as it does on separable classes.
        staleness: The factor by which the learnt curvature overstated the true one.
        inner: The state of the solver.
    """

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    pull: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState


class OldSizes(NamedTuple):
    """The `Sizes` of 9b2319d."""

    num_steps: int
    batch_size: int
    init_batch_size: int
    num_stages: int
    replace: bool


class OldRecipe:
    """The `Recipe` of 9b2319d, which kept all of a method's numbers in one dict.

    Attributes:
        build: `storm`, a `GivenOptimizer`, or a `Chain` that has only an estimator and a profile.
            Those two are functions of `settings`, which load as the functions below.
        settings: The numbers, by name.
    """

    build: Any
    settings: _Fields

    def converted(self) -> Recipe:
        build, settings = self.build, self.settings
        if isinstance(build, GivenOptimizer):
            return build
        if build is storm:
            return storm(settings)
        profile = increasing(settings) if build.profile is increasing else build.profile
        penalty, gamma = settings.get("penalty"), settings.get("gamma", 1.0)
        return Chain(build.estimator(settings), _step(settings), profile, penalty, gamma)


def _step(settings: _Fields) -> Step:
    if settings["step_size"] is None:
        return PendingStep(settings["scaled_step"])
    kind: Callable[..., Step]
    kind = GivenStep if settings["scaled_step"] is None else DerivedStep
    return kind(settings["step_size"], settings["smoothness"])


def plain(settings: _Fields) -> Estimator:
    return Plain()


def svrg(settings: _Fields) -> Estimator:
    return Svrg()


def spider(settings: _Fields) -> Estimator:
    return Spider(settings["epsilon"])


def hybrid(settings: _Fields, unbiased: Unbiased = "sgd") -> Estimator:
    return Hybrid(settings["one_minus_beta"], settings["rho"], unbiased)


def hybrid_svrg(settings: _Fields) -> Estimator:
    return hybrid(settings, "svrg")


def sarah(settings: _Fields) -> Estimator:
    """It also stood for a hybrid with `drop_sgd_term`, which reports its β."""
    return hybrid(settings, "dropped") if "one_minus_beta" in settings else Sarah()


def increasing(settings: _Fields) -> Profile:
    return Increasing(settings["table"])


def storm(settings: _Fields) -> Recipe:
    return _Storm(**settings)


def unmasked_shrink(l1: Scalar, l2: Scalar, params: optax.Params, step: Scalar) -> optax.Params:
    """The proximal map of the elastic net in 9b2319d, which had no masks."""
    return shrink(l1, l2, checked_mask(None), params, step)


def unmasked_value(l1: Scalar, l2: Scalar, params: optax.Params) -> Scalar:
    return elastic_value(l1, l2, checked_mask(None), params)
