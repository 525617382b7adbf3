"""The members that problems had in 59f590a. Each warns, and forwards to its replacement."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import optax

from hybrid_optax._base.types import Scalar, T
from hybrid_optax._compat.stored_names import lookup

_P = ParamSpec("_P")


def _warn(name: str, replacement: str) -> None:
    message = f"`problem.{name}` is deprecated. Use `{replacement}`."
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def renamed_keyword(old: str, new: str) -> Callable[[Callable[_P, T]], Callable[_P, T]]:
    """Returns a decorator that lets a function take its argument `new` as `old` too."""

    def decorate(function: Callable[_P, T]) -> Callable[_P, T]:
        @functools.wraps(function)
        def forward(*args: _P.args, **kwargs: _P.kwargs) -> T:
            if old in kwargs and new not in kwargs:
                _warn(f"{function.__name__}({old}=...)", f"{new}=...")
                kwargs[new] = kwargs.pop(old)
            return function(*args, **kwargs)

        return forward

    return decorate


class RetiredProblemMembers:
    """A base of `Problem`."""

    @property
    def numbers_per_sample(self: Any) -> int:
        _warn("numbers_per_sample", "problem.storage.numbers_per_sample")
        return self.storage.numbers_per_sample

    @property
    def own_mesh(self: Any) -> jax.sharding.Mesh | None:
        _warn("own_mesh", "problem.storage.mesh")
        return self.storage.mesh

    @property
    def batch_multiple(self: Any) -> int:
        _warn("batch_multiple", "problem.storage.batch_multiple")
        return self.storage.batch_multiple

    @property
    def rows_as_dear_as_params(self: Any) -> int:
        _warn("rows_as_dear_as_params", "problem.hints.rows_per_params_pass")
        return self.hints.rows_per_params_pass

    @property
    def convexity(self: Any) -> Scalar | None:
        _warn("convexity", "problem.loss.l2.min() if problem.hints.ridge_proves_gap else None")
        return self.loss.l2.min() if self.hints.ridge_proves_gap else None

    @property
    def units(self: Any) -> optax.Updates | None:
        _warn("units", "problem.hints.scales")
        return self.hints.scales and self.hints.scales()

    @property
    def ridge_in_units(self: Any) -> Scalar | None:
        _warn("ridge_in_units", 'problem.loss.l2 * problem.hints.scales()["coef"]')
        scales = self.hints.scales and self.hints.scales()
        # Only `glm` has an `l2`, and only its scales are a dict.
        return self.loss.l2 * scales["coef"] if isinstance(scales, dict) else None

    def centred(self: Any, params: optax.Params, penalized: bool) -> optax.Params:
        _warn("centred", "problem.hints.canonical")
        canonical = self.hints.canonical
        return params if canonical is None else canonical(params, penalized)

    def evaluation_request(self) -> Any:
        _warn("evaluation_request", "problem.evaluation_size")
        return lookup("problems._problem", "evaluation_request")(self)

    def check_table(self, num_rows: int, slopes_shape: tuple[int, ...] | None) -> None:
        _warn("check_table", "hx.start_run")
        table = lookup("_transforms.estimators", "Table")(num_rows, slopes_shape)
        lookup("_jobs.inputs", "_require_fitting_table")(table, self)

    def row_terms(self, params: optax.Params, drawn: Any) -> tuple[jax.Array, optax.Updates]:
        _warn("row_terms", "problem.value_and_grad")
        return lookup("_engine.kernel", "_row_terms")(self, params, drawn)


class RetiredLinearMembers:
    """A base of `LinearModel`."""

    def slopes(self: Any, params: optax.Params, batch: Any) -> jax.Array:
        _warn("slopes", "problem.loss.terms(params, *batch.samples)[1]")
        return self.loss.terms(params, *batch.samples)[1]

    def sum_rows(self: Any, total: optax.Updates, batch: Any, slopes: jax.Array) -> optax.Updates:
        _warn("sum_rows", "problem.loss.add_rows(total, batch.samples[0], slopes)")
        return self.loss.add_rows(total, batch.samples[0], slopes)


class RetiredOutOfCoreMembers:
    """A base of `OutOfCore`."""

    def agreeing(self: Any, read: Callable[[], T]) -> T:
        _warn("agreeing", "problem.with_shared_errors")
        return self.with_shared_errors(read)
