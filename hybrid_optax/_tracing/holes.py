"""Calls that a traced program leaves open, to be answered when `replay` runs it.

They let a function that takes functions, as an optimizer takes closures, be captured before
those are known. A hole can be batched and differentiated like the call that it stands for.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import copy_like
from hybrid_optax._base.types import Arrays, T

Answers: TypeAlias = Mapping[str, Callable[..., Arrays]]
_Flat: TypeAlias = Callable[..., Sequence[jax.Array]]


@dataclasses.dataclass(frozen=True)
class Question:
    """What one hole stands for.

    Attributes:
        name: The function to call.
        arguments: The structure of its arguments.
        results: The hole's outputs.
        transforms: What has been done to the call since, innermost first.
        calls: How many calls that comes to.
    """

    name: str
    arguments: jax.tree_util.PyTreeDef
    results: tuple[ShapedArray, ...]
    transforms: tuple[Callable[[_Flat], _Flat], ...] = ()
    calls: int = 1

    def answer(self, answers: Answers, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        def function(*flat: jax.Array) -> Sequence[jax.Array]:
            return jax.tree.leaves(answers[self.name](*jax.tree.unflatten(self.arguments, flat)))

        transformed: _Flat = function
        for transform in self.transforms:
            transformed = transform(transformed)
        outputs = zip(transformed(*inputs), self.results, strict=True)
        return [jnp.asarray(output, result.dtype) for output, result in outputs]

    def then(
        self, transform: Callable[[_Flat], _Flat], results: Sequence[ShapedArray], times: int = 1
    ) -> "Question":
        transforms = (*self.transforms, transform)
        return Question(self.name, self.arguments, tuple(results), transforms, self.calls * times)


hole = Primitive("hybrid_optax_hole")
hole.multiple_results = True
hole.def_abstract_eval(lambda *_, question: question.results)


def ask(name: str, args: tuple[Arrays, ...], like: T) -> T:
    """Stands for `answers[name](*args)`, whose result has the shapes and dtypes of `like`."""
    inputs, arguments = jax.tree.flatten(args)
    models, structure = jax.tree.flatten(like)
    question = Question(name, arguments, _kinds(map(jax.typeof, models)))
    return jax.tree.unflatten(structure, hole.bind(*inputs, question=question))


def _kinds(arrays: Iterable[ShapedArray]) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(array.shape, array.dtype) for array in arrays)


@dataclasses.dataclass(frozen=True)
class _Batched:
    axes: tuple[int | None, ...]

    def __call__(self, function: _Flat) -> _Flat:
        return jax.vmap(function, self.axes)


def _tangent(function: _Flat) -> _Flat:
    def of_pairs(*inputs: jax.Array) -> Sequence[jax.Array]:
        half = len(inputs) // 2
        return value_and_slope(lambda flat: function(*flat), inputs[:half], inputs[half:])[1]

    return of_pairs


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """`linear` holds the type of each input that the function is linear in, else None."""

    linear: tuple[ShapedArray | None, ...]

    def __call__(self, function: _Flat) -> _Flat:
        count = self.linear.count(None)

        def transposed(*inputs: jax.Array) -> Sequence[jax.Array]:
            def of_linear(*free: jax.Array) -> Sequence[jax.Array]:
                fixed, varied = iter(inputs[:count]), iter(free)
                return function(*(next(fixed if kind is None else varied) for kind in self.linear))

            zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in self.linear if kind is not None]
            outputs, pull_back = jax.vjp(of_linear, *zeros)
            return pull_back(copy_like(list(inputs[count:]), outputs))

        return transposed


def _batch(
    _: object, inputs: Sequence[jax.Array], axes: Sequence[int | None], *, question: Question
) -> tuple[list[jax.Array], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        return hole.bind(*inputs, question=question), [None] * len(question.results)
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    results = [ShapedArray((size, *kind.shape), kind.dtype) for kind in question.results]
    batched = question.then(_Batched(tuple(axes)), results, size)
    return hole.bind(*inputs, question=batched), [0] * len(results)


def _differentiate(
    inputs: Sequence[jax.Array], tangents: Sequence[jax.Array], *, question: Question
) -> tuple[list[jax.Array], list[jax.Array]]:
    dense, tangent = map(ad.instantiate_zeros, tangents), question.then(_tangent, question.results)
    return hole.bind(*inputs, question=question), hole.bind(*inputs, *dense, question=tangent)


def _transpose(
    cotangents: Sequence[jax.Array], *inputs: jax.Array, question: Question
) -> list[jax.Array | None]:
    linear = tuple(x.aval if ad.is_undefined_primal(x) else None for x in inputs)
    fixed = [x for x in inputs if not ad.is_undefined_primal(x)]
    transposed = question.then(_Transposed(linear), _kinds(k for k in linear if k is not None))
    found = iter(hole.bind(*fixed, *map(ad.instantiate_zeros, cotangents), question=transposed))
    return [None if kind is None else next(found) for kind in linear]


batching.fancy_primitive_batchers[hole] = _batch
ad.primitive_jvps[hole] = _differentiate
ad.primitive_transposes[hole] = _transpose
