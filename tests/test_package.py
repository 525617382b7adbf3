"""The layout that docs/architecture.md describes, and what an import may depend on."""

import ast
import collections
import graphlib
import re
import subprocess
import sys

import pytest
from support import ROOT

import hybrid_optax as hx

PACKAGE = ROOT / "hybrid_optax"
# A folder may import only from itself and from the rows below its own. `_compat` has no row: each
# of its files lies just above what it converts, so it need only stay out of circles.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"__init__"},
    {"plots", "datasets", "integrations"},
    {"_minimize"},
    {"_jobs"},
    {"_engine"},
    {"methods"},
    {"problems"},
    {"stages", "prox"},
    {"_stages", "_newton", "theory"},
    {"_transforms"},
    {"_tracing"},
    {"_base", "_start_up"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = {path: path.read_text() for path in PACKAGE.rglob("*.py")}


def folder(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def sources_outside(name):
    return {path: text for path, text in SOURCES.items() if folder(path) != name}


def imports(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_and_stay_public():
    for path, text in SOURCES.items():
        own = folder(path)
        for parts in imports(text):
            if parts[0] == "hybrid_optax":
                if "_compat" in (own, *parts):
                    continue
                target = parts[1] if parts[1:] and parts[1] in DEPTH else "__init__"
                assert target == own or DEPTH[target] > DEPTH[own], (path, parts)
            else:
                assert not any(part.startswith("_") for part in parts), (path, parts)


def test_no_import_circle_even_for_annotations():
    def module_of(path):
        return (
            path.relative_to(ROOT).with_suffix("").parts[: -1 if path.stem == "__init__" else None]
        )

    modules = {module_of(path): text for path, text in SOURCES.items()}
    graph = {
        module: {
            name if (name := tuple(parts)) in modules else name[:-1] for parts in imports(text)
        }
        for module, text in modules.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_a_class_name_has_one_meaning():
    classes = collections.Counter(
        name.lstrip("_")
        for text in SOURCES.values()
        for name in re.findall(r"^class (\w+)", text, re.M)
    )
    assert [name for name, count in classes.items() if count > 1] == []


def test_no_file_reads_anothers_private_attribute():
    for path, text in SOURCES.items():
        read = set(re.findall(r"[\w)\]]\.(_[a-z]\w*)", re.sub(r'hybrid_optax\S+|".*"', "", text)))
        defined = re.findall(r"(?:def |^ +|self\.)(_\w+)(?=\(\s*self|: |[\w., ]* = )", text, re.M)
        assert read <= {*defined, "_replace", "_asdict", "_fields", "_exit"}, path


def test_the_kernel_knows_nothing_of_the_host():
    for path, text in SOURCES.items():
        if folder(path) == "_engine":
            assert not re.search(r"\b(Mesh|sharding|Path|warnings|SweepResult|jax\.jit)\b", text)


def test_only_problems_know_their_types():
    classes = {
        node.name
        for path in SOURCES.keys() - sources_outside("problems").keys()
        for node in ast.walk(ast.parse(SOURCES[path]))
        if isinstance(node, ast.ClassDef)
    }
    assert {"Problem", "OutOfCore", "SparseRows"} <= classes
    for path, text in sources_outside("problems").items():
        for tested in re.findall(r"isinstance\([^,]+, ([^)]+)\)|type\(\S+\) is (\w+)", text):
            assert classes.isdisjoint(re.findall(r"\w+", " ".join(tested))), (path, tested)


def test_jaxs_less_stable_interfaces_stay_in_tracing():
    unstable = r"jax\.(extend|interpreters|experimental|custom_batching|core\.(?!Tracer))|[jJ]axpr"
    for path, text in sources_outside("_tracing").items():
        assert not re.search(unstable, text), path


def test_no_test_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.search(r"(import|from) (\w+, )*test_\w", path.read_text()), path


def public_functions():
    modules = hx, hx.methods, hx.stages, hx.theory, hx.prox, hx.problems, hx.datasets, hx.plots
    for module in (*modules, hx.integrations):
        for name in module.__all__:
            found = getattr(module, name)
            if callable(found) and not isinstance(found, type):
                yield pytest.param(found, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_public_functions_are_documented(function):
    sections = set(re.findall(r"^ *(\w+):$", function.__doc__, re.M))
    takes_arguments = function.__annotations__.keys() - {"return"}
    assert sections >= {"Returns", "Examples", *["Args"] * bool(takes_arguments)}


def test_import_needs_no_extra_and_changes_no_setting():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
for name in ("sklearn", "matplotlib", "tqdm", "orbax", "flax", "libsvmdata", "numpyro", "narwhals"):
    sys.modules[name] = None
from hybrid_optax import *
assert jax.config.values == before
jax.config.update("jax_num_cpu_devices", 2)  # Raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_transformations_need_neither_tracing_nor_contrib():
    program = """
import sys, jax, optax
sys.modules["hybrid_optax._tracing"] = sys.modules["optax.contrib"] = None
del optax.contrib
import hybrid_optax as hx
assert hx.__version__
for tx in (hx.hybrid_sgd(), hx.hybrid_newton(), hx.hybrid_soap(), hx.storm(0.1), hx.mars(0.1)):
    step = lambda x: tx.update(2 * x, tx.init(x), x, value_fn=lambda x: x**2)
    assert jax.eval_shape(step, 1.0)[0].shape == ()
del sys.modules["hybrid_optax._tracing"]
assert callable(hx.minimize)
"""
    subprocess.run(
        [sys.executable, "-W", "error::DeprecationWarning:hybrid_optax", "-c", program], check=True
    )
