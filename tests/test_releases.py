"""The names, signatures, flags and pickled objects of every release still work."""

import functools
import gzip
import json
import pickle
import re
import subprocess
import sys
import warnings
from unittest import mock

import jax
import numpy as np
import public_api
import pytest
import stored_objects as stored
from support import ROOT

import hybrid_optax as hx

FIXTURES = ROOT / "tests/fixtures"
RELEASES = [path.parent.name for path in sorted(FIXTURES.glob("*/api.json"))]
COMPUTED = {name: json.loads((FIXTURES / name / "objects.json").read_text()) for name in RELEASES}
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL"
# A signature does not show these old keywords. The last test below calls them.
RENAMED = {
    ("out_of_core().spans", "number"): "index",
    ("out_of_core().streamed", "also"): "collector",
}


def accepts_the_calls(old, new):
    """Whether each call of the signature `old` means the same to `new`."""
    if old is None or new is None:
        return old is new
    old_rows, new_rows = ({row[0]: row for row in rows} for rows in (old, new))
    positional = [row[0] for row in old if row[1] in POSITIONAL]
    # A parameter may gain a default, and may go from keyword-only to positional.
    kept = all(
        name in new_rows
        and new_rows[name][1] in (kind, kind.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"))
        and (not default or default == new_rows[name][2:])
        for name, kind, *default in old
    )
    added = [row for name, row in new_rows.items() if name not in old_rows]
    is_optional = all(len(row) == 3 or row[1].startswith("VAR_") for row in added)
    return kept and is_optional and list(new_rows)[: len(positional)] == positional


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a=0, b=1, d=3, c=2, **more: None, True),
        (lambda a, b=1: None, False),
        (lambda a, b=2, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_only_additions_to_a_signature_pass(new, expected):
    old = public_api.parameters(lambda a, b=1, *, c=2: None)
    assert accepts_the_calls(old, public_api.parameters(new)) == expected


@pytest.fixture(scope="module")
def api():
    return public_api.describe()


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_signature_and_flag_is_kept(api, release):
    old = json.loads((FIXTURES / release / "api.json").read_text())
    assert [name for name in old if name not in api] == []
    for name, rows in old.items():
        for row in rows or ():
            row[0] = RENAMED.get((name, row[0]), row[0])
    changed = [name for name in old if not accepts_the_calls(old[name], api[name])]
    assert {name: (old[name], api[name]) for name in changed} == {}


@functools.cache
def pickles(release):
    return pickle.loads(gzip.decompress((FIXTURES / release / "objects.pickle.gz").read_bytes()))


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_functions_and_classes_are_todays(release):
    today = {f"name/{name}": value for name, value in public_api.callables()}
    names = [name for name in pickles(release) if name.startswith("name/")]
    assert "name/hx.run" in names
    for name in names:
        assert pickle.loads(pickles(release)[name]) is today[name], name


def assert_as_computed(values, computed):
    assert values.keys() >= computed.keys()
    for name, expected in computed.items():
        found = stored.numbers(values[name])
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=name)


def cases(kinds, usual=None):
    """Each stored object of these kinds. If `usual` is given, the others are exhaustive."""
    for release, computed in COMPUTED.items():
        for name in computed:
            if name.split("/")[0] in kinds:
                case = f"{release}/{name}"
                marks = [] if usual is None or case in usual else [pytest.mark.exhaustive]
                yield pytest.param(release, name, id=case, marks=marks)


@pytest.mark.parametrize(("release", "name"), list(cases(stored.OBJECTS.keys() - {"problem"})))
def test_a_pickled_object_gives_what_it_gave(release, name):
    loaded, use = pickle.loads(pickles(release)[name]), stored.USES[name.split("/")[0]]
    assert_as_computed(use(loaded), COMPUTED[release][name]["use"])
    assert_as_computed(use(pickle.loads(pickle.dumps(loaded))), COMPUTED[release][name]["use"])


@pytest.mark.parametrize(("release", "name"), list(cases({"problem"})))
def test_a_pickled_problem_has_the_structure_and_the_data_of_a_new_one(release, name):
    loaded, new = pickle.loads(pickles(release)[name]), stored.OBJECTS["problem"][name[8:]]()
    loaded = jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(loaded)))
    assert type(loaded) is type(new)
    assert (loaded.size, loaded.needs_key) == (new.size, new.needs_key)
    assert loaded.storage.numbers_per_sample == new.storage.numbers_per_sample


# One of each conversion in `_compat/old_objects.py`.
USUAL_RUNS = {
    "9b2319d/problem/keyed",
    "9b2319d/problem/sparse",
    "9b2319d/method/proximal",
    "59f590a/problem/sliced",
}


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), list(cases(stored.RUNNABLE, USUAL_RUNS)))
def test_a_pickled_object_runs_as_it_ran(release, name):
    loaded, computed = pickle.loads(pickles(release)[name]), COMPUTED[release][name]
    kind = name.split("/")[0]
    assert_as_computed(stored.USES[kind](loaded), computed["use"])
    ran = stored.run_with(kind, loaded)
    if name == "method/auto-stream":  # Its steps may improve between releases.
        assert ran["grad_evals"].tolist() == computed["run"]["grad_evals"]
        assert ran["loss"][-1] < 1.01 * computed["run"]["loss"][-1]
    else:
        assert_as_computed(ran, computed["run"])


@pytest.mark.parametrize("name", [name for name in COMPUTED["9b2319d"] if "method/" in name])
def test_a_method_of_the_first_release_has_todays_recipe(name):
    loaded, new = pickle.loads(pickles("9b2319d")[name]), stored.OBJECTS["method"][name[7:]]()
    assert loaded.sizes == new.sizes
    if name == "method/proximal":  # Its penalty keeps the functions that it was pickled with.
        loaded, new = loaded.recipe.estimator, new.recipe.estimator
    assert jax.tree.structure(loaded) == jax.tree.structure(new)
    np.testing.assert_allclose(stored.numbers(loaded), stored.numbers(new), rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("release", "name"),
    [
        (release, name)
        for release, computed in COMPUTED.items()
        for name in computed
        if re.fullmatch("problem/(sparse|sliced|iterated|poisson|sparse-glm)|penalty/l1", name)
    ],
)
def test_minimize_finds_with_a_pickled_object_what_it_finds_with_a_new_one(release, name):
    kind, short_name = name.split("/")

    def least(given):
        problem = given if kind == "problem" else stored.OBJECTS["problem"]["finite_sum"]()
        penalty = given if kind == "penalty" else None
        fit = hx.minimize(problem, stored.point_for(problem), jax.random.key(7), penalty=penalty)
        assert fit.converged
        return fit.history.loss[-1]

    loaded, new = pickle.loads(pickles(release)[name]), stored.OBJECTS[kind][short_name]()
    np.testing.assert_allclose(least(loaded), least(new), rtol=1e-5)


@pytest.mark.slow
def test_old_names_are_forwarded_by_modules_that_a_pickle_is_the_first_to_import():
    program = f"""
import gzip, pickle
pickles = pickle.loads(gzip.open({str(FIXTURES / "9b2319d/objects.pickle.gz")!r}).read())
for name in "prox.penalty", "problems.linear", "estimate_constants":
    assert pickle.loads(pickles["name/hx." + name]).__name__ == name.split(".")[-1]
assert pickle.loads(pickles["method/svrg"]).batch_size == 4
"""
    subprocess.run([sys.executable, "-c", program], check=True)


USUAL_RETIRED = {f"59f590a/problem/{name}" for name in ("gaussian", "sparse-glm")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"),
    [case for case in cases({"problem"}, USUAL_RETIRED) if case.values[0] == "59f590a"],
)
def test_retired_members_warn_and_return_what_they_did(release, name):
    computed = COMPUTED[release][name]["retired"]
    calls = stored.retired_members(pickle.loads(pickles(release)[name]))
    assert calls.keys() == computed.keys()
    for member, call in calls.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DeprecationWarning)
            assert_as_computed({member: call()}, {member: computed[member]})
        ours = [each for each in caught if f"`problem.{member}` is deprecated" in str(each.message)]
        assert ours and all(each.category is DeprecationWarning for each in ours)
        # Python shows the warning only if it is blamed on the caller's line.
        assert {each.filename for each in ours} <= {__file__, stored.__file__}


def test_the_retired_members_of_shared_rows_describe_the_mesh():
    rows = stored.ROWS, stored.SCORES
    problem = hx.finite_sum(stored.squares, rows, per_process=True)
    with pytest.warns(DeprecationWarning, match=r"Use `problem\.storage\.mesh`"):
        assert set(problem.own_mesh.devices.flat) == set(jax.devices())
    with pytest.warns(DeprecationWarning, match=r"Use `problem\.storage\.batch_multiple`"):
        assert problem.batch_multiple == jax.device_count()
    with pytest.warns(DeprecationWarning), pytest.raises(ValueError, match="per_process"):
        problem.check_table(48, None)


def test_the_retired_names_of_rows_out_of_core_are_forwarded():
    problem, key = stored.OBJECTS["problem"]["sliced"](), jax.random.key(7)
    with pytest.warns(DeprecationWarning, match=r"Use `problem\.with_shared_errors`"):
        assert problem.agreeing(lambda: 3) == 3
    with pytest.warns(DeprecationWarning, match="Use `index="):
        assert problem.spans(key, number=2) == problem.spans(key, 2) != problem.spans(key, 0)
    stream = mock.Mock()
    with pytest.warns(DeprecationWarning, match="Use `collector="):
        problem.streamed(stream, None, stored.START, key, also=mock.sentinel.collector)
    assert stream.mean.call_args.args[-1] is mock.sentinel.collector
