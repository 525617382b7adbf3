"""What each release's `objects.pickle.gz` in fixtures/ holds. They were written on JAX 0.10.

That file maps each name below to the bytes of a pickle. Beside it, `objects.json` has what the
release computed with the object, by `USES`. A release lacks the names that it could not build or
pickle. Never regenerate the files, or change what is built or computed here.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import hybrid_optax as hx

_rng = np.random.RandomState(0)  # NumPy promises never to change this generator's stream.
ROWS = _rng.normal(size=(48, 4)).astype("float32") / 2
SCORES = (ROWS @ [1.0, -2.0, 0.5, 0.0] + _rng.normal(size=48)).astype("float32")
SIGNS, POSITIVE = np.sign(SCORES), np.exp(SCORES / 2)
START = np.linspace(-1, 1, 4, dtype="float32")
TREE = {"coef": 2 * START, "intercept": np.float32(0.7)}
MASK = {"coef": True, "intercept": False}


def sparse_rows(width=40):
    """Rows of up to 21 non-zeros, some of which are empty."""
    dense = np.zeros((48, width), "float32")
    for row in range(48):
        dense[row, row % 9 :][: 3 * (row % 8)] = np.resize(ROWS[row], 3 * (row % 8))
    return scipy.sparse.csr_matrix(dense)


# The pickles name these functions, as they would a user's own.
def squares(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2


def noisy_squares(x, batch, key):
    return squares(x + 0.1 * jax.random.normal(key, x.shape), batch)


def sample(key, size):
    rows = jax.random.normal(key, (size, 4))
    return rows, rows.sum(axis=1)


def batches():
    return ((ROWS[i : i + 10], SCORES[i : i + 10]) for i in range(0, 48, 10))


def squared_hinge(margin):
    return jnp.maximum(1 - margin, 0) ** 2


def log_cosh(z, y):
    return jnp.logaddexp(z - y, y - z)


def half_square(x):
    return optax.tree.norm(x, squared=True) / 2


def shrink(x, step_size):
    return optax.tree.scale(1 / (1 + step_size), x)


def no_state(params):
    return ()


def descend(updates, state, params=None):
    return optax.tree.scale(-0.1, updates), state


def _finite_sum(smoothness=3.0):
    return hx.finite_sum(squares, (ROWS, SCORES), smoothness)


def _expectation():
    return hx.expectation(squares, sample, eval_size=64)


def _glm(y, family, rows=ROWS, **options):
    return lambda: hx.problems.glm(rows, y, family, **{"l2": 0.1} | options)


def _frame():
    import pandas

    return pandas.DataFrame(ROWS, columns=list("abcd"))


_CLASSES = np.array(["low", "mid", "top"])[np.digitize(SCORES, [-0.5, 0.5])]
_PROBLEMS = {
    "finite_sum": _finite_sum,
    "keyed": lambda: hx.finite_sum(noisy_squares, (ROWS, SCORES), needs_key=True),
    "expectation": _expectation,
    "keyed-expectation": lambda: hx.expectation(noisy_squares, sample, needs_key=True),
    "sliced": lambda: hx.out_of_core(squares, (ROWS, SCORES), memory=2**11),
    "iterated": lambda: hx.out_of_core(squares, batches, memory=2**11),
    "per-process": lambda: hx.finite_sum(squares, (ROWS, SCORES), per_process=True),
    "linear": lambda: hx.problems.linear(ROWS, SIGNS, squared_hinge, curvature=2),
    "regularized": lambda: hx.problems.linear(ROWS, SIGNS, squared_hinge, half_square),
    "nonconvex_logistic": lambda: hx.problems.nonconvex_logistic(ROWS, SIGNS),
    "logistic_difference": lambda: hx.problems.logistic_difference(ROWS, SIGNS),
    "two_layer": lambda: hx.problems.two_layer(ROWS, SIGNS),
    "sparse": lambda: hx.problems.two_layer(sparse_rows(), SIGNS),
    "wide": lambda: hx.problems.two_layer(sparse_rows(2**15), SIGNS),
    "gaussian": _glm(SCORES, "gaussian", intercept=False),
    "huber": _glm(SCORES, "huber", l2=np.arange(1, 5) / 10),
    "logistic": _glm(SIGNS, "logistic", sample_weight=POSITIVE),
    "multinomial": _glm(_CLASSES, "multinomial"),
    "poisson": _glm(POSITIVE.round(), "poisson", offset=ROWS[:, 0]),
    "gamma": _glm(POSITIVE, "gamma"),
    "own-family": _glm(SCORES, log_cosh, intercept=False),
    "sparse-glm": _glm(SIGNS, "logistic", sparse_rows()),
    "frame": lambda: hx.problems.glm(_frame(), SIGNS, l2=0.1),
}

_BOX = optax.projections.projection_box
_PENALTIES = {
    "l1": lambda: hx.prox.l1(0.3),
    "elastic_net": lambda: hx.prox.elastic_net(0.3, 0.2),
    "box": lambda: hx.prox.projection(_BOX, *(optax.tree.full_like(TREE, x) for x in (-1, 0.5))),
    "ball": lambda: hx.prox.projection(optax.projections.projection_l2_ball, scale=0.5),
    "own": lambda: hx.prox.penalty(shrink, half_square),
    "masked-l1": lambda: hx.prox.l1(0.3, MASK),
    "weighted-l1": lambda: hx.prox.l1(0.3, {"coef": np.arange(4.0), "intercept": 0.5}),
    "group_lasso": lambda: hx.prox.group_lasso(0.3, {"coef": list("aabb"), "intercept": None}),
    "masked-box": lambda: hx.prox.projection(_BOX, -1.0, 0.5, mask=MASK),
    "masked-own": lambda: hx.prox.penalty(shrink, half_square, MASK),
}


def _named(name, smoothness=3.0, **options):
    options = {"epochs": 8, "batch_size": 4} | options
    return lambda: getattr(hx.methods, name)(_finite_sum(smoothness), **options)


def _proximal(name, *gamma, **options):
    return lambda: hx.methods.proximal(_named(name, **options)(), hx.prox.l1(0.05), *gamma)


_HYBRIDS = ["hybrid_sl", "hybrid_asl", "hybrid_dl", "hybrid_svrg", "hybrid_saga"]
_BASELINES = ["sgd", "sgd_decay", "svrg", "svrg_plus", "sarah", "spider", "spiderboost", "storm"]
_OWN = optax.GradientTransformation(no_state, descend)
_METHODS = {
    **{name: _named(name) for name in (*_HYBRIDS, *_BASELINES, "saga")},
    "drop_sgd_term": _named("hybrid_dl", drop_sgd_term=True),
    "given-step": _named("hybrid_sl", step_size=0.05, replace=False),
    "pending-step": _named("hybrid_sl", None),
    "second-batch": _named("hybrid_sl", second_batch_size=2),
    "proximal": _proximal("hybrid_svrg", 0.9),
    "auto": _named("auto", epochs=20),
    "auto-proximal": _proximal("auto", epochs=20),
    "auto-short": _named("auto", epochs=2),
    "auto-stream": lambda: hx.methods.auto(_expectation(), num_steps=400, batch_size=16),
    "own": lambda: hx.Method(_OWN, 5, 4, 16, 2, iterate_weights=np.arange(5.0)),
}


def _plan(variant):
    constants = {"smoothness": 3.0, "sigma": 1.0, "initial_gap": 1.0}
    return lambda: hx.methods.plan(epsilon=0.7, variant=variant, size=48, **constants)


def _run(method, problem=_finite_sum):
    return lambda: hx.run(method(), problem(), START, jax.random.key(7), 3, metrics={"x": jnp.sum})


def _sweep():
    def make_method(c1):
        return _named("hybrid_sl", c1=c1)()

    return hx.sweep(make_method, _finite_sum(), START, jax.random.key(7), {"c1": [0.5, 1.0]}, 2, 3)


def _minimize(name, strength=None):
    def fit():
        problem, penalty = _PROBLEMS[name](), strength and hx.prox.l1(strength)
        start = optax.tree.zeros_like(point_for(problem))
        return hx.minimize(problem, start, jax.random.key(7), penalty=penalty, max_epochs=200)

    return fit


def _with(optimizer):
    return lambda: hx.Method(optimizer(), 12, 4)


_RESULTS = {
    **{name: _run(_METHODS[name]) for name in ("pending-step", "storm", "proximal", "hybrid_saga")},
    **{name: _run(_METHODS[name]) for name in ("auto", "auto-proximal", "auto-short")},
    "auto-stream": _run(_METHODS["auto-stream"], _expectation),
    "mars": _run(_with(lambda: hx.mars(0.1))),
    "lookahead": _run(_with(lambda: optax.lookahead(optax.sgd(0.1), 3, 0.5))),
    "sweep": _sweep,
    **{f"minimize-{name}": _minimize(name) for name in ("multinomial", "sliced", "expectation")},
    "minimize-penalized": _minimize("finite_sum", 0.05),
    "minimize-wide": _minimize("wide"),
}

OBJECTS = {
    "problem": _PROBLEMS,
    "penalty": _PENALTIES,
    "method": _METHODS,
    "plan": {name: _plan(name) for name in _HYBRIDS[:3]},
    "result": _RESULTS,
    "best": {"sweep": lambda: _sweep().best()},
    "constants": {"estimate": lambda: hx.estimate_constants(_finite_sum(), START)},
}


def point_for(problem):
    """Params that fit the problem."""
    like = problem.init() if hasattr(problem, "init") else np.zeros(_width(problem))
    return jax.tree.map(lambda x: jnp.asarray(np.resize(START[::-1] / 3, x.shape)), like)


def _width(problem):
    return getattr(problem, "num_features", len(START))


def numbers(tree):
    """The leaves of `tree` as one list, in which two sums stand for each long leaf."""
    leaves = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    short = [x if x.size < 100 else [x.sum(), np.abs(x).sum()] for x in leaves]
    return np.concatenate([[], *short]).tolist()


def _use_problem(problem):
    point = point_for(problem)
    values = {"size": problem.size, "smoothness": problem.smoothness}
    values["evaluate"] = problem.evaluate(point)
    if hasattr(problem, "accuracy"):
        values["accuracy"] = problem.accuracy(point)
    if hasattr(problem, "predict"):
        values["predict"] = problem.predict(point, np.ones((1, problem.num_features), "float32"))
    return values


def _use_penalty(penalty):
    return {"prox": penalty.prox(TREE, 0.5), "value": penalty.value(TREE)}


def _use_method(method):
    names = "num_steps", "batch_size", "init_batch_size", "num_stages", "replace"
    return {name: getattr(method, name) for name in names} | method.settings


def _use_plan(plan):
    fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    bound = hx.methods.bound(plan.method, sigma=1.0, initial_gap=1.0)
    return fields | {"method": _use_method(plan.method), "bound": bound}


def _use_result(result):
    result = jax.tree.map(np.asarray, result)
    names = "params", "sampled_params", "opt_state", "succeeded", "constants", "converged"
    values = {name: getattr(result, name) for name in names if hasattr(result, name)}
    for name in ("loss", "grad_norm", "metrics", "grad_evals"):
        values[name] = getattr(result.history, name)
    if hasattr(result, "status"):
        values[f"status: {result.status}"] = True
    return values | ({"scores": result.scores()} if hasattr(result, "scores") else {})


def _use_best(best):
    return best._asdict() | {"result": _use_result(best.result)}


USES = {
    "problem": _use_problem,
    "penalty": _use_penalty,
    "method": _use_method,
    "plan": _use_plan,
    "result": _use_result,
    "best": _use_best,
    "constants": lambda found: {"all": (found.smoothness, found.variance, found.grad_evals)},
}


RUNNABLE = "problem", "penalty", "method", "plan"


def run_with(kind, stored):
    """A short run that uses a problem, a penalty, a method or a plan."""
    problem, start = _finite_sum(), START
    if kind == "problem":
        problem, start = stored, point_for(stored)
        method = hx.methods.hybrid_sl(problem, num_steps=9, batch_size=4, step_size=0.1)
    elif kind == "penalty":
        problem, start = hx.finite_sum(affine_squares, (ROWS, SCORES), 3.0), TREE
        method = hx.methods.proximal(hx.methods.sgd(problem, num_steps=9, batch_size=4), stored)
    else:
        method = getattr(stored, "method", stored)
    result = hx.run(method, problem, start, jax.random.key(7), 3)
    history = result.history
    return {"loss": history.loss, "grad_evals": history.grad_evals, "pick": result.sampled_params}


def affine_squares(params, batch):
    return squares(params["coef"], (batch[0], batch[1] - params["intercept"]))


def retired_members(problem):
    """Calls of the members that only the release 59f590a had, by name."""
    point = point_for(problem)
    names = ["convexity", "units", "ridge_in_units", "rows_as_dear_as_params", "batch_multiple"]
    calls = {name: functools.partial(getattr, problem, name) for name in names}
    calls["numbers_per_sample"] = lambda: problem.numbers_per_sample
    calls["own_mesh"] = lambda: problem.own_mesh is None
    calls["evaluation_request"] = lambda: problem.evaluation_request()[::2]
    calls["centred"] = lambda: [problem.centred(point, penalized) for penalized in (False, True)]
    tables = (48, None), (47, None), (48, ()), (48, (3,))
    calls["check_table"] = lambda: [_is_refused(problem.check_table, *table) for table in tables]
    if hasattr(problem, "source"):  # Only a run can draw rows that are out of core.
        return calls
    drawn = problem.draw(jax.random.key(7), (3,), True)
    calls["row_terms"] = lambda: problem.row_terms(point, drawn)
    if problem.slopes_shape is not None:
        batch, slopes = problem.fetch(drawn), jnp.ones((3, *problem.slopes_shape))
        calls["slopes"] = lambda: problem.slopes(point, batch)
        calls["sum_rows"] = lambda: problem.sum_rows(point, batch, slopes)
    return calls


def _is_refused(check, *arguments):
    try:
        check(*arguments)
    except ValueError:
        return True
    return False
