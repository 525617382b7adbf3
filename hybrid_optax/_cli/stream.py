"""The `stream` subcommand: a table in raw units as a stream, beside the statistical limit."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import hybrid_optax as hx
from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli.experiment import Experiment, describe_method
from hybrid_optax._cli.output import Output, print_table
from hybrid_optax.plots._compare import gap_figure
from hybrid_optax.problems._problem import Batch

_BATCH_SIZE, _SECOND_BATCH_SIZE = 128, 16
_ADAM_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
# Each optimizer, and the gradients that one of its steps takes on the second batch.
_HYBRIDS = {"hybrid_newton": (hx.hybrid_newton, 3), "hybrid_sgd": (hx.hybrid_sgd, 2)}


def prepare() -> Experiment:
    """Returns a multinomial regression on the unscaled wine table, with a ridge of 1/n."""
    X, y = import_extra("sklearn.datasets", "data").load_wine(return_X_y=True)
    problem = hx.problems.glm(X, y, "multinomial", l2=1 / len(y))
    facts = {"lam": 1 / len(y), "rows": X.shape[0], "columns": X.shape[1]}
    return Experiment(problem, problem.init(), {}, "Wine in raw units, as a stream", facts)


def stream(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    """Runs the hybrids and Adam on rows drawn with replacement, and returns the exit status."""
    problem, key = experiment.problem, jax.random.key(args.seed)
    best = hx.minimize(problem, experiment.start, key, tol=1e-12).params
    least, limit = float(problem.evaluate(best)[0]), statistical_limit(problem, best)
    output.settings |= {"reference_loss": least, "statistical_limit": limit}
    results: dict[str, list[hx.Result]] = {}

    def keep(name: str, method: hx.Method, runs: list[hx.Result]) -> None:
        status = "finished" if all(run.succeeded for run in runs) else "diverged"
        output.settings["methods"][name] = {"status": status} | describe_method(method)
        for seed, run in enumerate(runs):
            output.add({"method": name, "seed": seed}, run)
        output.write()
        results[name] = runs

    for name, (optimizer, second_gradients) in _HYBRIDS.items():
        cost = _BATCH_SIZE + second_gradients * _SECOND_BATCH_SIZE
        method = hx.Method(
            optimizer(), args.grad_evals // cost, _BATCH_SIZE, second_batch_size=_SECOND_BATCH_SIZE
        )
        label = not args.quiet and name
        runs = [
            hx.run(method, problem, experiment.start, seed_key, args.records, progress=label)
            for seed_key in jax.random.split(key, args.seeds)
        ]
        keep(name, method, runs)

    def adam(rate: Scalar) -> hx.Method:
        steps = args.grad_evals // _BATCH_SIZE
        return hx.Method(optax.adam(optax.linear_schedule(rate, 0.0, steps)), steps, _BATCH_SIZE)

    configs, label = hx.grid(rate=_ADAM_RATES), not args.quiet and "adam"
    swept = jax.device_get(
        hx.sweep(
            adam, problem, experiment.start, key, configs, args.seeds, args.records, progress=label
        )
    )
    for i, rate in enumerate(_ADAM_RATES):
        runs = [jax.tree.map(lambda x, at=(i, s): x[at], swept) for s in range(args.seeds)]
        keep(f"adam_{rate:g}", adam(rate), runs)

    gaps = {
        name: float(np.median([run.history.loss[-1] - least for run in runs]))
        for name, runs in results.items()
    }
    print_table(
        [
            {
                "method": name,
                "gap": f"{gap:.1e}",
                "over_limit": f"{gap * args.grad_evals / limit:.3g}",
            }
            for name, gap in gaps.items()
        ]
    )
    output.write_figure(gap_figure(results, least, limit, experiment.title))
    print(f"Wrote {output.folder}")
    return 0


def statistical_limit(problem: hx.Problem, best: optax.Params) -> float:
    """Returns tr(H⁻¹Σ)/2. The exact minimizer of N samples has a mean gap of this over N.

    H is the Hessian at the minimum `best`, and Σ is the covariance of one row's gradient there.
    """
    x, unravel = ravel_pytree(best)

    @jax.jit
    def hessian_and_gradients(problem: hx.Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        def gradient_of(rows: jax.Array) -> jax.Array:
            batch = problem.fetch(Batch(rows, None))
            return ravel_pytree(problem.value_and_grad(unravel(x), batch)[1])[0]

        _, product = jax.linearize(lambda x: ravel_pytree(problem.evaluate(unravel(x))[1])[0], x)
        rows = jnp.arange(problem.evaluation_size)[:, None]
        hessian = jax.lax.map(product, jnp.eye(len(x)))
        return hessian, jax.lax.map(gradient_of, rows, batch_size=1024)

    hessian, gradients = map(np.asarray, hessian_and_gradients(problem, x))
    # A softmax is flat along equal intercepts, and no gradient points that way. Scaling to a unit
    # diagonal keeps columns in small units from being taken for flat too.
    scales = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    inverse = np.linalg.pinv(hessian / scales, rcond=1e-13, hermitian=True) / scales
    return float(np.trace(inverse @ gradients.T @ gradients) / (2 * len(gradients)))
