import ast
import re
import subprocess
import sys

from support import ROOT

PACKAGE = ROOT / "hybrid_optax"
PURE = {"_base", "_tracing", "_stored_names", "_transforms", "_stages", "_newton", "theory", "prox"}
# What each folder may import, beside itself.
BELOW = {
    "_base": set(),
    "_tracing": {"_base"},
    "_transforms": {"_base"},
    "_newton": {"_base"},
    "_stages": {"_base", "_transforms", "_newton"},
    "stages": {"_stages"},
    "theory": {"_base"},
    "prox": {"_base", "_transforms"},
    "problems": {"_base", "_tracing", "_stored_names"},
    "methods": PURE | {"problems"},
    "_engine": PURE | {"problems", "methods"},
    "_jobs": PURE | {"problems", "methods", "_engine"},
    "_minimize": PURE | {"problems", "methods", "_engine", "_jobs"},
    "integrations": {"_base", "_transforms"},
    "datasets": {"_base"},
    "plots": {"_base", "_engine", "_jobs"},
    "_cli": {"_base", "datasets", "methods", "problems", "__init__"},
    "_stored_names": set(),
    "_start_up": {"_cli"},
    "__main__": {"_cli"},
}
BELOW["__init__"] = set(BELOW) - {"_cli", "__main__"}
# Of `methods`, the loop and the host see the type and never a method by name.
METHOD_TYPES = {"_method", "_traced", "_closures", "_wrappers"}
SOURCES = {path: path.read_text() for path in PACKAGE.rglob("*.py")}


def folder(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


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
            if parts[0] != "hybrid_optax":
                assert not any(part.startswith("_") for part in parts), (path, parts)
                continue
            target = parts[1] if parts[1:] and parts[1] in BELOW else "__init__"
            assert target in BELOW[own] | {own}, (path, parts)
            if own in ("_engine", "_jobs") and target == "methods":
                assert parts[2] in METHOD_TYPES, (path, parts)


def test_the_kernel_knows_nothing_of_the_host():
    for path, text in SOURCES.items():
        if folder(path) == "_engine":
            assert not re.search(r"\b(Mesh|sharding|Path|warnings|SweepResult|jax\.jit)\b", text)


def test_import_needs_no_extra_and_changes_no_setting():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
for name in ("sklearn", "matplotlib", "tqdm", "orbax", "flax", "libsvmdata", "numpyro", "narwhals"):
    sys.modules[name] = None
import hybrid_optax
assert jax.config.values == before
jax.config.update("jax_num_cpu_devices", 2)  # Raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)
