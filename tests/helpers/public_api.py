"""Describes the public names, signatures and flags of whichever release is imported.

Each `api.json` in fixtures/ is what `describe` returned under that release.
"""

import argparse
import dataclasses
import inspect
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hybrid_optax as hx
from hybrid_optax._cli.main import main

ROWS, LABELS = np.eye(2, dtype="float32"), np.array([1.0, -1.0], "float32")


def describe():
    """Maps each name to its parameters, or to None if it is not a function or a flag."""
    found = {}
    for name, value in _exported("hx", hx):
        # Only `start_run` and `start_sweep` construct a `Job`.
        found[name] = parameters(value) if callable(value) and value is not hx.Job else None
        if inspect.isclass(value):
            found.update(_members(name, value))
    for name, returned in _returned():
        found.update(_members(name, returned))
    found.update(_flags("hybrid-optax", _parser()))
    return found


def callables():
    """The public functions and classes, with their names."""
    return [(name, value) for name, value in _exported("hx", hx) if callable(value)]


def parameters(function):
    """Rows of a parameter's name and kind, and then its default if it has one."""
    return [
        [each.name, each.kind.name, *([] if each.default is each.empty else [repr(each.default)])]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]


def _exported(prefix, module):
    # 9b2319d has a module with no `__all__`.
    own = [name for name, x in vars(module).items() if inspect.getmodule(x) is module]
    for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
        path, value = f"{prefix}.{name}", getattr(module, name)
        if inspect.ismodule(value):
            yield from _exported(path, value)
        else:
            yield path, value


def _members(prefix, owner):
    kind = owner if inspect.isclass(owner) else type(owner)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for name in sorted({*dir(owner), *(field.name for field in fields)} - {"index"}):
        if name[0] != "_" and (name != "count" or "count" in getattr(kind, "_fields", ())):
            is_method = inspect.isroutine(member := getattr(kind, name, None))
            yield f"{prefix}.{name}", parameters(member) if is_method else None


def _loss(x, batch):
    return jnp.sum(x * batch)


def _state(tx):
    return jax.eval_shape(tx.init, ROWS[0])


def _returned():
    """What public calls return. It goes by the call, since the classes' names are private."""
    problem = hx.finite_sum(_loss, ROWS)
    yield "finite_sum()", problem
    yield "expectation()", hx.expectation(_loss, lambda key, size: jnp.ones((size, 2)))
    yield "problems.linear()", hx.problems.linear(ROWS, LABELS, jnp.square)
    yield "methods.sgd()", hx.methods.sgd(problem, num_steps=2)
    yield "methods.plan()", inspect.get_annotations(hx.methods.plan)["return"]
    yield "prox.l1()", hx.prox.l1(1.0)
    yield "estimate_constants()", inspect.get_annotations(hx.estimate_constants)["return"]
    yield "Result.history", inspect.get_annotations(hx.Result)["history"]
    yield "SweepResult.best()", inspect.get_annotations(hx.SweepResult.best)["return"]
    yield "storm().init()", _state(hx.storm(0.1))
    yield "mars().init()", _state(hx.mars(0.1))
    yield "prox.proximal_step().init()", _state(hx.prox.proximal_step(hx.prox.l1(1.0), 0.1))
    if hasattr(hx, "minimize"):
        yield "out_of_core()", hx.out_of_core(_loss, ROWS)
        shared = np.ones((jax.device_count(), 2), "float32")
        yield "finite_sum(per_process=True)", hx.finite_sum(_loss, shared, per_process=True)
        yield "problems.glm()", hx.problems.glm(ROWS, LABELS)
        yield "scale_by_saga().init()", _state(hx.scale_by_saga(2))
    if hasattr(hx, "hybrid_newton"):
        yield "hybrid_newton().init()", _state(hx.hybrid_newton())


def _parser():
    """The command's parser, which is caught as `main` begins to use it."""
    stop = {"autospec": True, "side_effect": SystemExit}
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", **stop) as parse:
        try:
            main([])
        except SystemExit:
            return parse.call_args.args[0]


def _flags(prefix, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from _flags(f"{prefix} {name}", command)
            continue
        default = [] if action.required else [repr(action.default)]
        for flag in action.option_strings or [action.dest]:
            yield f"{prefix} {flag}", [[flag, f"nargs={action.nargs}", *default]]
            yield from ((f"{prefix} {flag} {choice}", None) for choice in action.choices or ())
