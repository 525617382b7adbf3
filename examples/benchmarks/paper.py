"""The paper's methods: their complexity, their settings, and SVRG or SAGA as the unbiased part."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hybrid_optax as hx
from benchmarks.cases.finite_sums import CONVEX, LEAST, PROBLEMS
from benchmarks.harness import Command, infinite_if_nan, print_head, print_row
from benchmarks.rivals import decaying

EPOCHS = 20
SNAPSHOT_SHARES = (0.001, 0.05, 0.25, 0.5)
# The paper's objectives, each with its λ.
NONCONVEX = {"nonconvex_logistic": 0.1, "two_layer": 0.01, "logistic_difference": 0.01}
SOLVED_SQUARE, ROUNDING = 1e-24, 1e-13
BESIDE_SAGA = ("saga", "hybrid_saga", "hybrid_svrg", "auto")

# f(x) = log(1 + x²) has L = 2 and f* = 0, and the noise adds a unit variance to its gradient.
SMOOTHNESS, SIGMA, START = 2.0, 1.0, 2.0
GAP = float(np.log1p(START**2))
NOISY_LOG = hx.expectation(
    lambda x, noise: jnp.log1p(x**2) + x * noise.mean(),
    lambda key, size: SIGMA * jax.random.normal(key, (size,)),
    SMOOTHNESS,
    eval_size=1,
)


def true_square(x: jax.Array) -> jax.Array:
    return (2 * x / (1 + x**2)) ** 2


def planned_hybrid(epsilon: float) -> hx.Method:
    return hx.methods.plan(
        epsilon=epsilon, smoothness=SMOOTHNESS, sigma=SIGMA, initial_gap=GAP
    ).method


def planned_sgd(epsilon: float) -> hx.Method:
    """The shortest run for which SGD's bound, 2·gap/(ηT) + ηLσ², is ε²."""
    steps = int(np.ceil(8 * GAP * SMOOTHNESS * SIGMA**2 / epsilon**4))
    return hx.methods.sgd(
        NOISY_LOG, num_steps=steps, step_size=epsilon**2 / (2 * SMOOTHNESS * SIGMA**2)
    )


def norm_and_cost(method: hx.Method, seeds: int) -> tuple[float, int]:
    """A link that averages over all iterates gives the random one's mean without its noise."""
    average = optax.GradientTransformation(
        lambda x: jnp.zeros([]),
        lambda updates, mean, x: (updates, mean + true_square(x) / method.num_steps),
    )
    watched = hx.Method(
        optax.chain(method.optimizer, average), method.num_steps, 1, method.init_batch_size
    )
    keys = jax.random.split(jax.random.key(0), seeds)
    results = jax.vmap(lambda key: hx.run(watched, NOISY_LOG, START, key, 1))(keys)
    return float(np.sqrt(results.opt_state[1].mean())), int(results.history.grad_evals[0, -1])


def complexity(command: Command) -> None:
    """Gradient evaluations against ε for the hybrid and for SGD, each with its theory's settings.

    Each point is one run length: its cost, against the root mean square of the true gradient norm
    at the random iterate over many seeds. The theory's slopes, 3 and 4, are for the worst case.
    """
    from matplotlib.figure import Figure

    command.add_argument("--epsilons", nargs="+", type=float, default=np.geomspace(0.3, 0.07, 6))
    command.add_argument("--seeds", type=int, default=50)
    command.add_argument("--output", default="complexity.png")
    args = command.parse()

    figure = Figure(figsize=(5.6, 4.2), dpi=150, layout="constrained")
    axes = figure.add_subplot(xlabel="Measured ε", ylabel="Gradient evaluations")
    lines = ("Hybrid", planned_hybrid, 3, "#0072b2"), ("SGD", planned_sgd, 4, "k")
    for name, recipe, theory, colour in lines:
        reached, costs = np.transpose([norm_and_cost(recipe(e), args.seeds) for e in args.epsilons])
        slope = -np.polyfit(np.log(reached), np.log(costs), 1)[0]
        label = f"{name}: fitted slope {slope:.2f}, theory {theory}"
        axes.loglog(reached, costs, "o-", color=colour, label=label)
        print(label, "| ε:", reached.round(4), "| cost:", costs.astype(int))
    axes.legend(frameon=False)
    axes.grid(alpha=0.25, linewidth=0.5, which="both")
    figure.savefig(args.output)


def square(problem: hx.Problem, params: jax.Array) -> jax.Array:
    return optax.tree.norm(problem.evaluate(params)[1], squared=True)


def best_square(
    make_method: Callable[..., hx.Method], problem: Any, rates: Sequence[float] = (0.0,)
) -> str:
    """The best of the rates' median squared gradient norms over five seeds."""
    start, key = jnp.zeros(problem.num_features), jax.random.key(0)
    metrics = {"square": jax.tree_util.Partial(square, problem)}
    results = hx.sweep(make_method, problem, start, key, hx.grid(rate=rates), 5, 1, metrics=metrics)
    return f"{results.best('square').score:.1e}"


def choosing(command: Command) -> None:
    """The final squared gradient norm of nonconvex logistic regression, with single samples."""
    command.add_argument("file", type=Path, help="a LIBSVM file of two classes, such as w8a")
    command.add_argument("--budgets", nargs="*", type=int, default=[1, 2, 20], help="in epochs")
    args = command.parse()
    X, y = hx.datasets.load_libsvm(args.file, normalize=True)
    problem = hx.problems.nonconvex_logistic(X.toarray(), y)

    def named(recipe: Callable[..., hx.Method], **settings: int) -> str:
        return best_square(lambda rate: recipe(problem, **settings), problem)

    def tuned(optimizer: Callable[..., Any]) -> str:
        steps, rates = EPOCHS * problem.size, np.geomspace(1e-5, 1, 11)
        return best_square(
            lambda rate: hx.Method(decaying(optimizer, rate, steps), steps, 1), problem, rates
        )

    print("hybrid_sl with this share of the budget, or at most n, in the snapshot")
    print_head("Epochs", *(f"{share:.1%}" for share in SNAPSHOT_SHARES))
    for epochs in args.budgets:
        sizes = (max(1, int(share * epochs * problem.size)) for share in SNAPSHOT_SHARES)
        cells = (named(hx.methods.hybrid_sl, epochs=epochs, init_batch_size=n) for n in sizes)
        print_row(epochs, *cells)
    print()
    print_head("Method", f"After {EPOCHS} epochs")
    for name in ("hybrid_svrg", "hybrid_sl"):
        print_row(name, named(getattr(hx.methods, name), epochs=EPOCHS, batch_size=1))
    print_row("SGD, tuned", tuned(optax.sgd))
    print_row("Adam, tuned", tuned(optax.adam))


def histories(
    name: str, problem: hx.Problem, start: optax.Params, epochs: float, seeds: int
) -> list[Any]:
    """Runs a named method from each seed, with no setting but its budget."""
    method = getattr(hx.methods, name)(problem, epochs=epochs)
    keys = jax.random.split(jax.random.key(0), seeds)
    return [hx.run(method, problem, start, key, 1).history for key in keys]


def final_square(name: str, problem: Any, seeds: int) -> float:
    runs = histories(name, problem, jnp.zeros(problem.num_features), EPOCHS, seeds)
    return float(np.median([history.grad_norm[-1] for history in runs])) ** 2


def noise_floor(command: Command) -> None:
    """The median final squared gradient norm of `hybrid_svrg` and of SpiderBoost."""
    command.add_argument("files", nargs="+", type=Path, help="in LIBSVM's format")
    command.add_subset("--problems", NONCONVEX)
    command.add_argument("--seeds", type=int, default=5)
    args = command.parse()
    print_head("Data", "Problem", "λ", "hybrid_svrg", "SpiderBoost", "Outcome")
    for path in args.files:
        X, y = hx.datasets.load_libsvm(path, normalize=True)
        X = X[:, np.unique(X.indices)]  # The weights of unused columns would stay zero.
        for name in args.problems:
            for lam in (NONCONVEX[name], 1e-4):
                problem = getattr(hx.problems, name)(X, y, lam)
                ours = final_square("hybrid_svrg", problem, args.seeds)
                theirs = final_square("spiderboost", problem, args.seeds)
                outcome = "ahead" if ours <= theirs else "behind"
                if max(ours, theirs) < SOLVED_SQUARE:
                    outcome = "both solved"
                print_row(path.name, name, f"{lam:g}", f"{ours:.1e}", f"{theirs:.1e}", outcome)


def median_gap(runs: list[Any], least: float) -> float:
    losses = infinite_if_nan([history.loss[-1] for history in runs])
    return max(np.median((losses - least) / abs(least)), ROUNDING)


def saga(command: Command) -> None:
    """The median relative gap of SAGA, the hybrid with SAGA, `hybrid_svrg` and `auto`."""
    command.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--problems", CONVEX)
    command.add_argument("--epochs", nargs="+", type=float, default=[5.0, 20.0])
    command.add_argument("--seeds", type=int, default=5)
    args = command.parse()
    warnings.filterwarnings("ignore", ".*diverged")  # The table shows it.
    print_head("Problem", "Passes", *(f"`{method}`" for method in BESIDE_SAGA))
    for name in args.problems:
        problem, start = PROBLEMS[name](args.data)
        for epochs in args.epochs:
            runs = (histories(method, problem, start, epochs, args.seeds) for method in BESIDE_SAGA)
            print_row(name, f"{epochs:g}", *(f"{median_gap(own, LEAST[name]):.0e}" for own in runs))
