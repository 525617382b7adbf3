"""Assembles a named method from an estimator, a step size and an optional proximal step."""

import dataclasses

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced, positive
from hybrid_optax._base.trees import pytree
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import scale_by_step
from hybrid_optax._transforms.proximal import Penalty, proximal_transformation, require_penalty
from hybrid_optax._transforms.saga import Table
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._parts import (
    Estimator,
    GivenStep,
    Hybrid,
    PendingStep,
    Plain,
    Profile,
    Saga,
    Sarah,
    Spider,
    Step,
    Svrg,
)
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.methods._solver import Solver
from hybrid_optax.problems._problem import Problem


@pytree
class Chain(Recipe):
    """The recipe for a gradient estimator followed by a step, which may be a proximal step.

    Attributes:
        estimator: The gradient estimator.
        step: The base step size.
        profile: The schedule that multiplies the step size, or None for a constant step.
        penalty: The penalty ψ of the proximal step, or None for a plain step.
        gamma: γ, the fraction of the proximal step that is taken.
    """

    estimator: Estimator
    step: Step
    profile: Profile | None = None
    penalty: Penalty | None = None
    gamma: Scalar = 1.0

    def build(self) -> optax.GradientTransformationExtraArgs:
        if isinstance(self.step, PendingStep):
            raise ValueError(
                "This method's step depends on a smoothness that `run` estimates. To use it "
                "elsewhere, build it with `smoothness=hx.estimate_constants(problem, params)"
                ".smoothness`."
            )
        size, profile = self.step.size, self.profile
        rate = size if profile is None else lambda count: size * profile(count)
        if self.penalty is None:
            return optax.chain(self.estimator.build(), scale_by_step(rate))
        estimator, max_norm = self.estimator.build(), None
        if isinstance(self.estimator, Spider):
            # Clipping shortens the step, and the prox must use the shortened step size. The
            # proximal transformation therefore does the clipping too.
            estimator, max_norm = optax.chain(Sarah().build()), self.estimator.max_norm
        link = proximal_transformation(self.penalty, rate, self.gamma, max_norm)
        return optax.chain(estimator, scale_by_step(rate), link)

    @property
    def settings(self) -> dict[str, Scalar]:
        known: dict[str, Scalar | None] = {}
        if not isinstance(self.step, PendingStep):
            known = {"step_size": self.step.size, "smoothness": self.step.smoothness}
        if isinstance(self.estimator, Hybrid | Saga) and self.estimator.one_minus_beta is not None:
            known["beta"] = 1 - self.estimator.one_minus_beta
        return {name: value for name, value in known.items() if value is not None}

    @property
    def table(self) -> Table | None:
        return self.estimator.table if isinstance(self.estimator, Saga) else None

    @property
    def is_linear(self) -> bool:
        return self.penalty is None and isinstance(self.estimator, Plain | Svrg | Sarah | Hybrid)

    @property
    def needs_smoothness(self) -> bool:
        return isinstance(self.step, PendingStep)

    def with_smoothness(self, smoothness: Scalar) -> "Chain":
        if not isinstance(self.step, PendingStep):
            return self
        return dataclasses.replace(self, step=self.step.resolve(smoothness))


def choose_step(scaled: Scalar, smoothness: ArrayLike | None, step_size: ArrayLike | None) -> Step:
    """Returns `step_size` if it is given, and otherwise the step size for which η·L = `scaled`."""
    known = None if smoothness is None else positive("smoothness", smoothness)
    if step_size is not None:
        # `0 * scaled` propagates the NaN that marks another traced setting as out of range.
        return GivenStep(positive("step_size", step_size) + 0 * scaled, known)
    return PendingStep(scaled) if known is None else PendingStep(scaled).resolve(known)


def known_smoothness(problem: Problem, smoothness: ArrayLike | None) -> ArrayLike | None:
    """Returns `smoothness` if it is given, and otherwise the problem's, which may be None."""
    return problem.smoothness if smoothness is None else smoothness


def assemble(recipe: Recipe, sizes: Sizes, iterate_weights: jax.Array | None = None) -> Method:
    """Returns the `Method` with this recipe and these sizes."""
    return Method(recipe, **sizes._asdict(), iterate_weights=iterate_weights)


def proximal(method: Method, penalty: Penalty, gamma: ArrayLike = 1.0) -> Method:
    """Appends `hx.prox.proximal_step` to a named method, with the method's step size.

    Args:
        method: Any named method except `storm`. `auto` is accepted only if it takes snapshots,
            which needs a finite sum and a budget of at least four stages.
        penalty: The penalty ψ, from `hx.prox`.
        gamma: γ in (0, 1], the fraction of the proximal step that is taken. `auto` needs γ = 1.

    Returns:
        A `Method` that minimizes f + ψ, with the same sizes as `method`.

    Examples:
        >>> import jax, jax.numpy as jnp, numpy as np, hybrid_optax as hx
        >>> X, y = np.array([[1.0, 0.1], [-1.0, 0.0]] * 50), np.array([1, -1] * 50)
        >>> problem = hx.problems.nonconvex_logistic(X, y, lam=0.0)
        >>> method = hx.methods.hybrid_svrg(problem, epochs=20)
        >>> method = hx.methods.proximal(method, hx.prox.l1(0.1))
        >>> hx.run(method, problem, jnp.zeros(2), jax.random.key(0)).params.round().tolist()
        [2.0, 0.0]
    """
    require_penalty(penalty)
    if not (isinstance(method, Method) and isinstance(method.recipe, Chain | Solver)):
        raise ValueError(
            "`method` must be a named method other than storm, and auto needs a finite sum and a "
            "budget for four snapshots. For a chain of your own, end it with "
            "hx.prox.proximal_step(penalty, learning_rate)."
        )
    if method.recipe.penalty is not None:
        raise ValueError("`method` already has a penalty. Join the two with hx.prox.penalty.")
    step_fraction = in_range("gamma", gamma, 0, 1, "(]")
    if isinstance(method.recipe, Solver):
        if is_traced(step_fraction) or step_fraction != 1:
            raise ValueError("auto takes whole proximal steps. Leave out `gamma`.")
        return method.with_recipe(dataclasses.replace(method.recipe, penalty=penalty))
    return method.with_recipe(
        dataclasses.replace(method.recipe, penalty=penalty, gamma=step_fraction)
    )
