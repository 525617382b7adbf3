"""The parts of a named method, and their chain: an estimator, a step size and a prox."""

import dataclasses
from typing import Literal, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced, positive
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import Table, scale_by_saga, scale_by_sarah, scale_by_svrg
from hybrid_optax._transforms.hybrid import estimator
from hybrid_optax._transforms.proximal import Penalty, proximal_transformation, require_penalty
from hybrid_optax._transforms.sgd import scale_by_step
from hybrid_optax.methods._method import Method, Recipe, Sizes
from hybrid_optax.methods._solver import Solver
from hybrid_optax.problems._problem import Problem

Unbiased: TypeAlias = Literal["sgd", "svrg", "dropped"]


class Estimator(Protocol):
    """A description of a gradient estimator, as a pytree."""

    def build(self) -> optax.GradientTransformation:
        """Returns the transformation that turns a batch's gradient into the estimate."""


@pytree
class Plain:
    """The mini-batch gradient itself, with no variance reduction."""

    def build(self) -> optax.GradientTransformation:
        return optax.identity()


@pytree
class Svrg:
    """The SVRG estimator."""

    def build(self) -> optax.GradientTransformation:
        return scale_by_svrg()


@pytree
class Sarah:
    """The SARAH estimator."""

    def build(self) -> optax.GradientTransformation:
        return scale_by_sarah()


@pytree
class Spider:
    """The SPIDER estimator, which is SARAH's estimate with its norm clipped.

    Attributes:
        epsilon: ε, the target gradient norm.
    """

    epsilon: Scalar

    @property
    def max_norm(self) -> Scalar:
        """The clipping norm 2ε. SPIDER's min(ε/‖v‖, 1/2)·v is half of v clipped to this norm."""
        return 2 * self.epsilon

    def build(self) -> optax.GradientTransformation:
        return optax.chain(scale_by_sarah(), optax.clip_by_global_norm(self.max_norm))


@pytree
class Saga:
    """The SAGA estimator, alone or as the unbiased term of the hybrid estimator.

    Attributes:
        table: The shape of the table of stored gradients.
        max_bytes: The memory limit for that table.
        one_minus_beta: 1 − β of the hybrid estimator, or None for SAGA alone.
    """

    table: Table = static()
    max_bytes: int = static()
    one_minus_beta: Scalar | None = None

    def build(self) -> optax.GradientTransformation:
        saga = scale_by_saga(*self.table, max_bytes=self.max_bytes)
        if self.one_minus_beta is None:
            return saga
        return optax.chain(saga, Hybrid(self.one_minus_beta, 1.0, "sgd").build())


@pytree
class Hybrid:
    """The hybrid estimator, a convex combination of SARAH's estimate and an unbiased one.

    Attributes:
        one_minus_beta: 1 − β, which float32 can represent even where β would round to 1.
        rho: ρ of the first batch, which the convergence bound needs.
        unbiased: The unbiased estimator, "sgd" or "svrg". With "dropped", only SARAH remains.
    """

    one_minus_beta: Scalar
    rho: float
    unbiased: Unbiased = static()

    def build(self) -> optax.GradientTransformation:
        if self.unbiased == "dropped":
            return scale_by_sarah()
        hybrid = estimator("scale_by_hybrid", lambda count: self.one_minus_beta, same_batch=False)
        return optax.chain(scale_by_svrg(), hybrid) if self.unbiased == "svrg" else hybrid


@pytree
class GivenStep:
    """A step size that the user chose.

    Attributes:
        size: η.
        smoothness: L if it is known. It is only reported, and does not affect η.
    """

    size: Scalar
    smoothness: Scalar | None


@pytree
class DerivedStep:
    """A step size that the method's rule derived from the smoothness constant.

    Attributes:
        size: η.
        smoothness: L.
    """

    size: Scalar
    smoothness: Scalar


@pytree
class PendingStep:
    """A step size that depends on a smoothness constant L which is yet to be estimated.

    Attributes:
        scaled: η·L.
    """

    scaled: Scalar

    def resolve(self, smoothness: Scalar) -> DerivedStep:
        return DerivedStep(self.scaled / smoothness, smoothness)


Step: TypeAlias = GivenStep | DerivedStep | PendingStep


class Profile(Protocol):
    """A step size schedule, relative to the method's base step size."""

    def __call__(self, count: jax.Array) -> jax.Array:
        """Returns the factor on the step size after `count` updates."""


@pytree
class Increasing:
    """The theory's increasing schedule.

    Attributes:
        table: For each update, its step size as a fraction of the last one.
    """

    table: jax.Array

    def __call__(self, count: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            self.table, count, keepdims=False, allow_negative_indices=False
        )


@pytree
class EpochDecay:
    """The schedule 1/(1 + number of completed epochs).

    Attributes:
        size: n, the number of samples in an epoch.
        batch_size: The number of samples per update.
        fits_int32: Whether int32 can count all the samples of the run. If not, a float is used.
    """

    size: int = static()
    batch_size: int = static()
    fits_int32: bool = static()

    def __call__(self, count: jax.Array) -> jax.Array:
        samples = (count if self.fits_int32 else count.astype(float)) * self.batch_size
        return 1 / (1 + jnp.asarray(samples // self.size, float))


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
