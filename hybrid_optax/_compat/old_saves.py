"""Recognizes the checkpoints of earlier releases, whose jobs differed from today's."""

import contextlib
import copy
import functools
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import AnotherJobError, warn
from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._transforms.newton.transformation import HybridNewtonState
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._auto import HybridNewton
from hybrid_optax.methods._chain import Chain, Spider, assemble
from hybrid_optax.methods._method import Recipe
from hybrid_optax.methods._wrappers import WithWholeSnapshots

_Part = TypeVar("_Part")
# An optimizer's fingerprint gets the next of these names when its steps change. The second is for
# those that were corrected after 9b2319d, and the third for `hybrid_newton` after 4e4f6e9.
_OPTIMIZER_NAMES = ("the optimizer", "the optimizer's steps", "the optimizer's first steps")


def with_saved_method(resume: Callable[[Any], T], method: Any) -> T:
    """Returns `resume(method)`, or resumes with `hybrid_sgd` where 59f590a's `auto` chose that.

    `method` is a `Method`, or the `make_method` of a sweep.
    """

    def earlier(method: Any) -> Any:
        if callable(method):
            return functools.wraps(method)(lambda **config: earlier(method(**config)))
        if isinstance(method.recipe, HybridNewton):
            return assemble(method.recipe.earlier, method.recipe.earlier_sizes)
        return method

    return _with_either(resume, method, earlier)


def with_saved_model(resume: Callable[[Any], T], model: Any) -> T:
    """Returns `resume(model)`, or resumes with the `SplitModel` as 4e4f6e9 split it."""

    def warned(chosen: Any) -> T:
        resumed = resume(chosen)
        if chosen is not model:
            warn(
                "This checkpoint is from a release that kept a model's constants among its "
                "params, so the job goes on as it began. To hold them fixed, start afresh."
            )
        return resumed

    def earlier(model: Any) -> Any:
        if model.seed_params is None and (model.is_candidate != model.is_param).any():
            model = copy.copy(model)
            model.split(model.is_candidate)
        return model

    return _with_either(warned, model, earlier)


def with_saved_stages(resume: Callable[[int], T], affordable: int, limit: int) -> T:
    """Returns `resume` of the number of stages, which 4e4f6e9 did not hold to `limit`."""
    return _with_either(resume, min(affordable, limit), lambda _: affordable)


def _with_either(
    resume: Callable[[_Part], T], current: _Part, earlier: Callable[[_Part], _Part]
) -> T:
    """Returns `resume(current)`. If the save is of another job, it tries `earlier(current)`."""
    try:
        return resume(current)
    except AnotherJobError:
        if (older := earlier(current)) is not current:
            with contextlib.suppress(AnotherJobError):
                return resume(older)
        raise


def was_corrected(recipe: Recipe) -> bool:
    """Returns True for the optimizers whose steps were corrected after 9b2319d."""
    if isinstance(recipe, Chain):
        return recipe.penalty is not None and isinstance(recipe.estimator, Spider)
    return isinstance(recipe, WithWholeSnapshots)


def optimizer_name(is_corrected: bool, state: optax.OptState) -> str:
    """Returns the name under which an optimizer's fingerprint is saved."""
    return _OPTIMIZER_NAMES[2 if nodes_of_type(state, HybridNewtonState) else is_corrected]


def is_outdated(saved_name: str, names: Container[str]) -> bool:
    """Returns whether a saved fingerprint is of steps that have changed, given today's `names`."""
    if saved_name not in _OPTIMIZER_NAMES:
        return False
    return any(name in names for name in _OPTIMIZER_NAMES[_OPTIMIZER_NAMES.index(saved_name) + 1 :])


def rounding_tolerance(name: str, about: Container[str], state: Arrays) -> float:
    """Returns the room that a saved fingerprint needs for an earlier release's rounding.

    9b2319d, which saved no "records_done", rounded a proximal step differently in 16-bit params.
    """
    is_affected = name == _OPTIMIZER_NAMES[0] and "records_done" not in about
    if not is_affected or not nodes_of_type(state, ProximalState):
        return 0.0
    return 4 * max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(state.iterate.params))


def with_second_batch(exact: dict[str, object]) -> dict[str, object]:
    """Returns a save's sizes with that of the second batch, which in 9b2319d was the first's."""
    return exact | {"second_batch_size": exact.get("second_batch_size", exact.get("batch_size"))}


def is_unmerged(state: Path) -> bool:
    """Returns whether a save's arrays are still in the subfolder of the process that wrote them.

    9b2319d left them there if the path had brackets.
    """
    return (state / "ocdbt.process_0").is_dir() and not (state / "manifest.ocdbt").exists()


def merged_view(folder: Path, view: Path) -> Path:
    """Builds in `view` a folder of links through which Orbax can read an unmerged save."""
    (view / "state").mkdir(parents=True)
    (view / "commit_success.txt").touch()
    for entry in [*(folder / "state").iterdir(), *(folder / "state" / "ocdbt.process_0").iterdir()]:
        if not (link := view / "state" / entry.name).exists():
            link.symlink_to(entry)
    return view
