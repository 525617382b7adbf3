"""Holes: placeholders in a traced program for calls of functions that are supplied later.

An optimizer takes closures, which do not exist until a step has its batches. With a hole at each
call of a closure, the optimizer can be captured in advance, and `replay` fills the holes when it
runs the program. A hole can be batched and differentiated like the call that it stands for.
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

Functions: TypeAlias = Mapping[str, Callable[..., Arrays]]
_FlatFunction: TypeAlias = Callable[..., Sequence[jax.Array]]


@dataclasses.dataclass(frozen=True)
class HoleCall:
    """The call that one hole stands for.

    Attributes:
        name: The name of the function to call.
        arguments: The pytree structure of its arguments.
        results: The shapes and dtypes of the hole's outputs.
        transforms: The batching, differentiation and transposition that have been applied to the
            call, innermost first.
        num_calls: The number of calls that the hole is charged as. Batching multiplies it.
    """

    name: str
    arguments: jax.tree_util.PyTreeDef
    results: tuple[ShapedArray, ...]
    transforms: tuple[Callable[[_FlatFunction], _FlatFunction], ...] = ()
    num_calls: int = 1

    def evaluate(self, functions: Functions, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        """Calls the named function on flat inputs, under the recorded transforms."""

        def function(*flat: jax.Array) -> Sequence[jax.Array]:
            return jax.tree.leaves(functions[self.name](*jax.tree.unflatten(self.arguments, flat)))

        transformed: _FlatFunction = function
        for transform in self.transforms:
            transformed = transform(transformed)
        outputs = zip(transformed(*inputs), self.results, strict=True)
        return [jnp.asarray(output, result.dtype) for output, result in outputs]

    def with_transform(
        self,
        transform: Callable[[_FlatFunction], _FlatFunction],
        results: Sequence[ShapedArray],
        times: int = 1,
    ) -> "HoleCall":
        """Returns this call under one more transform, which multiplies its cost by `times`."""
        transforms = (*self.transforms, transform)
        return HoleCall(
            self.name, self.arguments, tuple(results), transforms, self.num_calls * times
        )


hole = Primitive("hybrid_optax_hole")
hole.multiple_results = True
hole.def_abstract_eval(lambda *_, call: call.results)


def call_hole(name: str, args: tuple[Arrays, ...], like: T) -> T:
    """Leaves a hole in the current trace, for a later call of `functions[name](*args)`.

    Returns a placeholder for the call's result, with the structure, shapes and dtypes of `like`.
    """
    inputs, arguments = jax.tree.flatten(args)
    templates, structure = jax.tree.flatten(like)
    call = HoleCall(name, arguments, _avals(map(jax.typeof, templates)))
    return jax.tree.unflatten(structure, hole.bind(*inputs, call=call))


def _avals(arrays: Iterable[ShapedArray]) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(array.shape, array.dtype) for array in arrays)


@dataclasses.dataclass(frozen=True)
class _Batched:
    """The transform that applies `jax.vmap` over `axes`. Equal axes make equal transforms."""

    axes: tuple[int | None, ...]

    def __call__(self, function: _FlatFunction) -> _FlatFunction:
        return jax.vmap(function, self.axes)


def _tangent(function: _FlatFunction) -> _FlatFunction:
    """Returns the Jacobian-vector product of `function`, taking primals and then tangents."""

    def of_pairs(*inputs: jax.Array) -> Sequence[jax.Array]:
        half = len(inputs) // 2
        return value_and_slope(lambda flat: function(*flat), inputs[:half], inputs[half:])[1]

    return of_pairs


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """The transform that transposes a function in the inputs in which it is linear.

    The transposed function takes the other inputs and then the cotangents.

    Attributes:
        linear: For each input, its shape and dtype if the function is linear in it, else None.
    """

    linear: tuple[ShapedArray | None, ...]

    def __call__(self, function: _FlatFunction) -> _FlatFunction:
        num_fixed = self.linear.count(None)

        def transposed(*inputs: jax.Array) -> Sequence[jax.Array]:
            def of_linear(*free: jax.Array) -> Sequence[jax.Array]:
                fixed, varied = iter(inputs[:num_fixed]), iter(free)
                return function(*(next(fixed if aval is None else varied) for aval in self.linear))

            zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in self.linear if aval is not None]
            outputs, vjp_fn = jax.vjp(of_linear, *zeros)
            return vjp_fn(copy_like(list(inputs[num_fixed:]), outputs))

        return transposed


def _batch(
    _: object, inputs: Sequence[jax.Array], axes: Sequence[int | None], *, call: HoleCall
) -> tuple[list[jax.Array], Sequence[int | None]]:
    """Applies the batching rule of a hole."""
    if all(axis is None for axis in axes):
        return hole.bind(*inputs, call=call), [None] * len(call.results)
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    results = [ShapedArray((size, *aval.shape), aval.dtype) for aval in call.results]
    batched = call.with_transform(_Batched(tuple(axes)), results, size)
    return hole.bind(*inputs, call=batched), [0] * len(results)


def _differentiate(
    inputs: Sequence[jax.Array], tangents: Sequence[jax.Array], *, call: HoleCall
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Applies the JVP rule of a hole, with one hole for the primals and one for the tangents."""
    dense, tangent = (
        map(ad.instantiate_zeros, tangents),
        call.with_transform(_tangent, call.results),
    )
    return hole.bind(*inputs, call=call), hole.bind(*inputs, *dense, call=tangent)


def _transpose(
    cotangents: Sequence[jax.Array], *inputs: jax.Array, call: HoleCall
) -> list[jax.Array | None]:
    """Applies the transposition rule of a hole."""
    linear = tuple(x.aval if ad.is_undefined_primal(x) else None for x in inputs)
    fixed = [x for x in inputs if not ad.is_undefined_primal(x)]
    transposed = call.with_transform(
        _Transposed(linear), _avals(k for k in linear if k is not None)
    )
    input_cotangents = iter(
        hole.bind(*fixed, *map(ad.instantiate_zeros, cotangents), call=transposed)
    )
    return [None if aval is None else next(input_cotangents) for aval in linear]


batching.fancy_primitive_batchers[hole] = _batch
ad.primitive_jvps[hole] = _differentiate
ad.primitive_transposes[hole] = _transpose
