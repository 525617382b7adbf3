import csv
import importlib.metadata
import json
import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_wine
from sklearn.linear_model import LogisticRegression
from support import KEY, ROOT, ROWS, START, TARGETS, least_squares

import hybrid_optax as hx
from hybrid_optax._cli import baselines, experiment
from hybrid_optax._cli.compare import find_minima
from hybrid_optax._cli.main import main

QUICK = ["--epochs", "3", "--seeds", "2", "--records", "3", "--quiet"]
NAME = "=$a_{$.txt"  # Neither a spreadsheet's formula nor Matplotlib's mathematics.


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(np.c_[np.zeros(len(ROWS)), ROWS], TARGETS > 0, NAME)
    return tmp_path


def read(folder):
    with open(folder / "history.csv") as file:
        return list(csv.DictReader(file)), json.loads((folder / "settings.json").read_text())


def compare(*methods, options=()):
    return main(["compare", NAME, "--test-data", NAME, *QUICK, *options, "--methods", *methods])


@pytest.mark.slow
def test_compare_writes_what_the_library_computes(folder, capsys, x64):
    assert compare("sgd", "hybrid_sl") == 0
    rows, settings = read(folder / "results")
    columns = "method seed grad_evals epoch loss grad_norm train_accuracy test_accuracy"
    assert list(rows[0]) == columns.split() and len(rows) == 2 * 2 * 4
    assert settings["format_version"] == 1 and "jax" in settings["versions"]
    assert settings["methods"]["sgd"]["step_size"] == pytest.approx(0.1 / 0.45)

    problem = hx.problems.nonconvex_logistic(*hx.datasets.load_libsvm(NAME, normalize=True))
    key = jax.random.split(jax.random.key(0), 2)[1]
    method = hx.methods.hybrid_sl(problem, epochs=3)
    expected = hx.run(method, problem, np.zeros(problem.num_features), key, 3).history.loss
    np.testing.assert_allclose([float(row["loss"]) for row in rows[-4:]], expected, rtol=1e-12)
    assert settings["reference_loss"] <= expected.min()
    assert (folder / "results/figure.png").read_bytes().startswith(b"\x89PNG")
    assert "hybrid_sl" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("error", "status"), [(RuntimeError("broke"), 1), (KeyboardInterrupt(), 130)]
)
def test_finished_methods_survive_and_are_never_overwritten(
    folder, monkeypatch, capsys, error, status
):
    def broken(*_, **__):
        raise error

    monkeypatch.setitem(experiment.METHODS, "svrg", broken)
    assert compare("sgd", "svrg") == status
    rows, settings = read(folder / "results")
    assert {row["method"] for row in rows} == {"sgd"}
    assert settings["methods"]["svrg"]["status"] == ("failed" if status == 1 else "not run")

    assert compare("sgd", options=["--output", "results"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert compare("svrg", options=["--output", "results", "--overwrite"]) == status
    assert compare("svrg") == status and (folder / "results-2").exists()
    assert read(folder / "results") == (rows, settings)


@pytest.mark.slow
def test_stream_has_the_limit_of_a_closed_form(folder, capsys):
    assert main(["stream", "--grad-evals", "200000", "--seeds", "1", "--records", "4"]) == 0
    rows, settings = read(folder / "results")
    X, y = load_wine(return_X_y=True)
    peer = LogisticRegression(solver="newton-cg", tol=1e-12, max_iter=999).fit(X, y)
    chances, table = peer.predict_proba(X), np.c_[X, np.ones(len(X))]
    ridge = np.tile(np.r_[np.ones(13), 0], 3) / len(X)
    pull = ridge * np.c_[peer.coef_, peer.intercept_].ravel()
    gradients = np.array(list(map(np.kron, chances - np.eye(3)[y], table))) + pull
    terms = (
        np.kron(np.diag(p) - np.outer(p, p), np.outer(a, a))
        for p, a in zip(chances, table, strict=True)
    )
    inverse = np.linalg.pinv(sum(terms) / len(X) + np.diag(ridge), 1e-13)
    limit = np.trace(inverse @ gradients.T @ gradients) / (2 * len(X))
    assert settings["statistical_limit"] == pytest.approx(limit, rel=1e-3)

    last = {row["method"]: row for row in rows}
    assert len(last) == 7 and all(
        199_000 < int(row["grad_evals"]) <= 200_000 for row in last.values()
    )
    assert (
        0 < float(last["hybrid_newton"]["loss"]) - settings["reference_loss"] < 30 * limit / 200_000
    )
    assert "over_limit" in capsys.readouterr().out and (folder / "results/figure.png").exists()


@pytest.mark.slow
def test_sweep(folder, capsys):
    assert main(["sweep", NAME, *QUICK, "--c1", "1", "1e9", "--smoothness", "1", "2"]) == 0
    rows, settings = read(folder / "results")
    assert list(rows[0])[:4] == ["method", "c1", "smoothness", "seed"]
    statuses = [config["status"] for config in settings["methods"]["hybrid_sl"]["configs"]]
    assert statuses == ["finished"] * 2 + ["out of range"] * 2
    assert "Lowest gradient norm: --c1 1 " in capsys.readouterr().out


@pytest.mark.slow
def test_auto_and_saga_solve_a_file(folder):
    assert compare("auto", "saga", "hybrid_saga", options=["--epochs", "300"]) == 0
    rows, settings = read(folder / "results")
    assert settings["methods"]["auto"]["num_stages"] > 4
    last = {row["method"]: float(row["grad_norm"]) for row in rows}
    assert len(last) == 3 and max(last.values()) < 1e-8


@pytest.mark.slow
def test_rivals_keep_to_the_budget_and_adam_is_tuned_past_its_grid(folder, monkeypatch, capsys):
    monkeypatch.setattr(baselines, "_EXPONENTS", np.linspace(-6, -2, 5))
    assert compare("lbfgs", "adam_tuned", options=["--preset", "overview", "--epochs", "5"]) == 0
    rows, settings = read(folder / "results")
    assert {row["seed"] for row in rows if row["method"] == "lbfgs"} == {"0"}
    assert max(float(row["epoch"]) for row in rows) <= 5
    tuned = settings["methods"]["adam_tuned"]
    assert tuned["num_steps"] * tuned["batch_size"] == 5 * len(ROWS)
    assert 1e-2 <= tuned["learning_rate"] < max(tuned["learning_rates_tried"])
    assert "not charged" in capsys.readouterr().out


@pytest.mark.slow
def test_lbfgs_pays_for_each_evaluation_once(x64):
    signs, calls = np.where(TARGETS > 0, 1.0, -1.0), []

    def loss(x):
        jax.debug.callback(lambda _: calls.append(1), x[0], ordered=True)
        return jnp.mean(jax.nn.sigmoid(-signs * (ROWS @ x)) ** 2) + 1e-4 / 2 * x @ x

    tx, x = optax.lbfgs(), jnp.zeros(ROWS.shape[1])

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state

    problem = hx.problems.two_layer(scipy.sparse.csr_array(np.asarray(ROWS, float)), signs, 1e-4)
    prepared = experiment.Experiment(problem, x, {}, "", {"rows": len(ROWS)})
    result, steps = baselines.run_lbfgs(prepared, 15, 40)
    state, spent, path = tx.init(x), [0], [x]
    for _ in range(steps + 1):
        x, state = step(x, state)
        jax.effects_barrier()
        spent.append(len(calls))
        path.append(x)
    assert (result.history.grad_evals / len(ROWS)).tolist() == spent[:-1]
    assert steps + 1 < spent[-2] <= 15 < spent[-1]
    np.testing.assert_allclose(result.params, path[-2], rtol=1e-6)
    with pytest.raises(ValueError, match="Raise --epochs"):
        baselines.run_lbfgs(prepared, 1, 40)


def test_the_untuned_hybrid_fills_its_budget_without_snapshots():
    method = experiment.build_method("hybrid_sgd", least_squares(), 20, None)
    step = method.batch_size + 2 * method.second_batch_size
    spent = method.init_batch_size + (method.num_steps - 1) * step
    assert method.num_stages == 1 and 0 <= 20 * len(ROWS) - spent < step


def test_a_higher_basin_is_told_from_slow_progress(x64):
    # The wells are one unit apart, which is the length of L-BFGS's usual first move.
    well = np.polynomial.Polynomial([2, 0.1, -2, 0, 4])
    low, _, high = np.sort(well.deriv().roots())
    problem = hx.finite_sum(lambda x, _: jnp.polyval(well.coef[::-1], x[0]), np.zeros(2))

    def ended_at(x):
        path = np.array([2.0, x])
        history = SimpleNamespace(loss=well(path), grad_norm=abs(well.deriv()(path)))
        return [SimpleNamespace(params=path[1:], history=history, succeeded=True)]

    results = {"slow": ended_at(-0.9), "noisy": ended_at(-0.4), "trapped": ended_at(0.51)}
    reference, higher = find_minima(problem, 40.0, results)
    assert reference == pytest.approx(well(low), rel=1e-12)
    assert higher == {"trapped": pytest.approx(well(high), rel=1e-12)}


@pytest.mark.slow
def test_bundled_data_needs_no_argument(folder):
    assert main(["compare", *QUICK, "--methods", "hybrid_svrg", "--precision", "float32"]) == 0
    assert float(read(folder / "results")[0][-1]["test_accuracy"]) > 0.75


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["compare", "absent"], 1, "neither a file nor"),
        (["compare", NAME, "--test-data", "w8a_test"], 1, "both files or both names"),
        (["compare", "regression"], 1, "targets of a regression"),
        (["compare", "three"], 1, "positive with --positive-label."),
        (["compare", "three", "--positive-label", "7"], 1, "7.0 is not one of the labels"),
        (["compare", "huge", "--no-normalize"], 1, "Row 1 of the data holds 1e.200"),
        (["compare", "one"], 1, "one class only"),
        (["sweep", NAME, "--epochs", "3", "--c1", "1000", "2000"], 1, r"--c1 must lie in \(0, "),
        (["sweep", NAME, "--epochs", "0.01"], 1, "Raise --epochs, or lower --batch-size."),
        (["sweep", NAME, "--epochs", "1e12"], 1, "lower --epochs"),
        (["compare", "--epochs", "0"], 2, "--epochs: expected a number above 0.*compare --help"),
        (["stream", "--grad-evals", str(10**21)], 1, "can count. Lower --grad-evals.$"),
        (["stream", "--grad-evals", "9"], 2, "from 1000 up.*stream --help"),
        (["compare", "--methods", "adam"], 2, "invalid choice"),
        (["compare", "--c1", "1"], 2, "unrecognized.*compare --help"),
        (["sweep", "--method", "lbfgs"], 2, "invalid choice"),
        (["sweep", NAME, "--method", "hybrid_sgd", "--beta", "0", "--epochs", ".1"], 1, "--epochs"),
        (["sweep", "--method", "sgd"], 2, "only --smoothness, --step-size.*sweep --help"),
        (["sweep", "--c1", "1", "--beta", "0.5"], 2, "give one of the two"),
        ([], 2, "required"),
    ],
)
def test_errors_are_one_line_of_things_to_type(folder, capsys, options, status, message):
    for name, labels in {"regression": (0.5, 1, 2), "three": (1, 2, 3), "one": (1, 1)}.items():
        (folder / name).write_text("".join(f"{label} 1:1\n" for label in labels))
    (folder / "huge").write_text("1 1:1\n-1 1:1e200\n")
    try:
        found = main(options)
    except SystemExit as exit:
        found = exit.code
    (line,) = capsys.readouterr().err.splitlines()
    assert found == status and re.search(message, line) and not (folder / "results").exists()
    assert not re.search(r"`\w+`|batch_size|num_steps", line)


def test_a_checkout_that_is_not_installed_knows_its_version(folder, monkeypatch, capsys):
    installed = importlib.metadata.version("hybrid-optax")

    def absent(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", absent)
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"hybrid-optax {installed}\n"
    assert compare("sgd") == 0
    assert read(folder / "results")[1]["versions"]["hybrid-optax"] == installed


@pytest.mark.parametrize("records", [0, 2])
def test_an_interrupted_sweep_says_what_it_saved(folder, monkeypatch, capsys, records):
    advance = hx.Job.advance

    def interrupted(job, **_):
        if records:
            advance(job, records)
        raise KeyboardInterrupt

    monkeypatch.setattr(hx.Job, "advance", interrupted)
    assert main(["sweep", NAME, *QUICK, "--c1", "1", "2", "--smoothness", "1", "2"]) == 130
    said = capsys.readouterr().err
    if records:
        rows, settings = read(folder / "results")
        assert "so far are in results" in said and len(rows) == 4 * 2 * 3
        assert settings["methods"]["hybrid_sl"]["configs"][0]["status"] == "interrupted"
    else:
        assert "nothing was saved" in said and not (folder / "results").exists()


@pytest.mark.slow
def test_ctrl_c_while_jax_is_imported(folder):
    (folder / "jax.py").write_text("import time\nprint(flush=True)\ntime.sleep(60)")
    environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    with subprocess.Popen(
        [sys.executable, "-m", "hybrid_optax", "compare"],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert child.communicate()[1] == b"hybrid-optax: interrupted; nothing was saved.\n"
    assert child.returncode == 130


@pytest.mark.parametrize("name", experiment.METHODS)
def test_every_name_builds_within_its_budget(name):
    problem, budget = least_squares(), 20 * len(ROWS)
    method = experiment.build_method(name, problem, 20, None, 300)
    # The engine knows a named method's whole cost before it takes a step.
    high, low = hx.start_run(method, problem, START, KEY, 1)._work.state.grad_evals
    assert high[-1] == 0 and budget / 2 < low[-1] <= budget
