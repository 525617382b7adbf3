"""Runs the Python of the README, the docs and examples/."""

import importlib.util
import re
import runpy
import sys

import chex
import jax
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.datasets import dump_svmlight_file
from support import ROOT, ROWS, TARGETS

import hybrid_optax as hx

PAGES = [
    pytest.param(page, marks=pytest.mark.slow)
    for page in sorted(ROOT.glob("docs/**/*.md"))
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("train.txt", "test.txt"):
        dump_svmlight_file(ROWS, TARGETS > 0, name)
    return tmp_path


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *PAGES], ids=lambda page: str(page.relative_to(ROOT))
)
def test_page(page):
    """A page's blocks are one program, and its own assertions check it."""
    exec(compile("\n".join(blocks_of(page)), str(page), "exec"), {})


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


def rows_drawn(size, method, key):
    """The rows of a run's snapshot and of each step's two batches, read from the gradients."""

    def update(updates, seen, params, *, grad_fn, **_):
        return 0 * updates, (seen[0] + 1, seen[1].at[seen[0]].set([updates, grad_fn(params)]))

    spy = optax.GradientTransformationExtraArgs(
        lambda x: (0, jax.numpy.zeros((method.num_steps, 2, size))), update
    )
    problem = hx.finite_sum(lambda x, rows: x[rows].mean(), np.arange(size))
    sizes = method.num_steps, method.batch_size, method.init_batch_size
    shares = hx.run(hx.Method(spy, *sizes), problem, np.zeros(size), key, 1).opt_state[1]

    def rows(share, count):
        return np.repeat(np.arange(size), np.rint(share * count).astype(int))

    steps = [[rows(share, method.batch_size) for share in pair] for pair in np.asarray(shares[1:])]
    return rows(shares[0, 0], method.init_batch_size), *np.swapaxes(steps, 0, 1)


def test_the_readmes_algorithm_equals_run(x64):
    readme = {}
    exec(blocks_of(ROOT / "README.md")[0], readme)
    problem, start, key = readme["problem"], readme["start"], readme["key"]
    method = hx.Method(hx.hybrid_sgd(0.05, 0.9), num_steps=20, batch_size=4, init_batch_size=16)
    snapshot, zeta, xi = rows_drawn(problem.size, method, key)
    by_hand = readme["algorithm_1"](start, snapshot, xi, zeta, beta=0.9, eta=0.05)
    np.testing.assert_allclose(hx.run(method, problem, start, key).params, by_hand, rtol=1e-12)


def example(name):
    spec = importlib.util.spec_from_file_location(f"example_{name}", ROOT / f"examples/{name}.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flax_nnx", "flax_linen", "equinox_network"])
def test_frameworks_learn(name):
    losses = example(name).main()
    assert np.mean(losses[-20:]) < np.mean(losses[:5]) / 2


@pytest.mark.slow
def test_a_ridge_for_each_feature_beats_one_for_all():
    one_for_all, one_each = example("tune_ridge").main()
    assert one_each < 0.9 * one_for_all


def frozen_nnx(module, tx, batches):
    model = module.Network(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for pair in batches:
        module.train_step(model, optimizer, *pair)
        yield jax.tree.leaves(optimizer.opt_state), jax.tree.leaves(nnx.state(model, nnx.BatchStat))


def frozen_linen(module, tx, batches):
    state = module.create_state(tx)
    for pair in batches:
        state, _ = module.train_step(state, *pair)
        yield jax.tree.leaves(state.opt_state), jax.tree.leaves(state.batch_stats)


def frozen_equinox(module, tx, batches):
    state = module.create_state(tx)
    for pair in batches:
        *state, _ = module.train_step(tx, *state, *pair)
        yield jax.tree.leaves(state[2]), jax.tree.leaves(state[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"),
    [("flax_nnx", frozen_nnx), ("flax_linen", frozen_linen), ("equinox_network", frozen_equinox)],
)
def test_one_dropout_mask_and_one_update_of_the_statistics(name, steps):
    module = example(name)
    batches = [(module.draw_batch(i), module.draw_batch(i + 9)) for i in range(3)]
    # With the params held still and β = 1, only a second mask could move v.
    hybrid = list(steps(module, hx.hybrid_sgd(0.0, 1.0), batches))
    assert [state[0] for state, _ in hybrid] == [1, 2, 3]
    chex.assert_trees_all_close(hybrid[0][0][1:], hybrid[2][0][1:], atol=1e-6)
    # Plain SGD never calls the closure, so its statistics move once a step.
    plain = list(steps(module, optax.chain(optax.sgd(0.0)), batches))
    chex.assert_trees_all_close(hybrid[2][1], plain[2][1], atol=1e-6)
    assert not np.allclose(plain[1][1][0], plain[2][1][0])


def test_streaming_and_micro_batches_equal_one_large_batch():
    module = example("streaming")
    np.testing.assert_allclose(module.main(), module.TRUE_WEIGHTS, atol=0.02)

    def two_steps(regroup):
        stream, params = module.loader(), np.zeros(3, "float32")
        state = module.tx.init(params)
        for _ in range(2):
            params, state = module.train_step(params, state, regroup(module.take(stream, 4)), False)
        return params

    whole = two_steps(lambda parts: jax.tree.map(lambda x: x.reshape(1, 32, *x.shape[2:]), parts))
    np.testing.assert_allclose(two_steps(lambda parts: parts), whole, atol=1e-6)


SCRIPTS = {
    "cross_validation.py train.txt --strengths 3 --folds 2": "100% of the fits converged",
    "numpyro_hierarchy.py --steps 100 --rates 0.1 --seeds 1": "| Adam, 0.1 |",
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", SCRIPTS)
def test_scripts_at_a_small_size(command, monkeypatch, capfd):
    name, *arguments = command.split()
    script = str(ROOT / "examples" / name)
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(script, run_name="__main__")
    assert SCRIPTS[command] in capfd.readouterr().out


# Each command, and a pattern that it prints. FOLDER stands for the real data.
BENCHMARKS = {
    "newton . --problems counts vi-unit kinks --seeds 1 --many-seeds 2": "counts.*vi-unit.*kinks",
    "sgd . --problems counts --budget 2000 --seeds 1": "Geometric mean",
    "stopping . --problems counts --seeds 1": "counts . 3 of 3",
    "ablation . --problems counts --seeds 1": "Floor",
    "posteriors FOLDER --models earnings --seeds 1 --steps 600 --fit-seeds 1": (
        "earnings . 1 . 0; .*fit_svi.*earnings . 1 "
    ),
    "networks --cases friedman --seeds 1 --many-seeds 2 --shrink 50": "Muon's time",
    "transformer --gradients 160 --rates 0.01": "equal time",
    "estimators --epochs 1 --optimizers mars": "mars . 2 ",
    "solutions --shrink 100 --rounds 1 --without liblinear-dual liblinear cyanure glum": "with glm",
    "raw_tables FOLDER --tables houses-ridge --rounds 1 --without glum": "274 . Ridge",
    "first_call --rounds 1": "20,000 × 20",
    "validation train.txt --strengths 3 --folds 2 --rounds 1": "newton-cholesky, tol",
    "large_data . --rows 20000 --rounds 1": "memory map.*two processes",
    "solver . --problems counts --seeds 1 --tables lbfgs tolerances": "4 of 4",
    "solver . --problems counts --seeds 1 --tables ablation": "Seeds that failed . 0 ",
    "curves FOLDER --models Misra1a": "2 of 2 solved, and 0 falsely",
    "l1 train.txt --seeds 1": "lasso . 1/n",
    **{
        f"speed --shrink 100 --rounds 1 --cases {cases}": expected
        for cases, expected in {
            "run-1": "built-in on CSR",
            "sweep-1": "sweep of 64, built-in",
            "real-sim-subset-300": "SciPy loop",
            "transformation": "hybrid_sgd",
            "untuned": "Adam's time",
            "overhead": "ms a call",
            "full-url": "one epoch",
            "workarounds": "without ordered writes",
            "peers devices": "SGDClassifier, CSR.*data-parallel run",
        }.items()
    },
    "wide --shrink 100 --rounds 1 --cases sgd": "the wider takes",
    "step_cost --rounds 1 --work flat-10": "flat-10",
    "complexity --epsilons 0.6 0.5 --seeds 4": "SGD: fitted slope",
    "choosing train.txt --budgets 2": "Adam, tuned",
    "noise_floor train.txt --problems two_layer --seeds 1": "two_layer . 0.0001 ",
    "saga . --problems cancer --seeds 1 --epochs 8": "cancer . 8 ",
}


@pytest.fixture
def run_benchmarks(monkeypatch, capfd):
    """Runs `python -m benchmarks` in this process, and returns what it printed."""
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments])
        runpy.run_module("benchmarks", run_name="__main__")
        return capfd.readouterr().out

    return run


def test_the_listed_benchmarks_are_those_tested_and_those_in_the_manual(run_benchmarks):
    listed = set(re.findall(r"^  (\w+) +\S", run_benchmarks(), re.M))
    manual = "".join(page.read_text() for page in ROOT.glob("docs/benchmarks/*.md"))
    assert listed == {command.split()[0] for command in BENCHMARKS}
    assert listed == set(re.findall(r"python -m benchmarks (\w+)", manual))


def test_an_unknown_benchmark_is_refused_with_the_choices(run_benchmarks):
    with pytest.raises(SystemExit, match="no benchmark named 'newtn'. Choose from newton, "):
        run_benchmarks("newtn")


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", BENCHMARKS)
def test_benchmarks_at_a_small_size(command, run_benchmarks, request):
    arguments = [
        str(request.getfixturevalue("data_folder")) if word == "FOLDER" else word
        for word in command.split()
    ]
    assert re.search(BENCHMARKS[command], run_benchmarks(*arguments), re.S)
