"""Writes what the imported release stores to fixtures/<release>. It replaces no file.

Run it on the lowest versions that the release works on, since older libraries may not read what
newer ones write:

    git archive <release> hybrid_optax | tar -x -C <folder>
    PYTHONPATH=<folder> python tests/helpers/freeze.py <release>
"""

import gzip
import importlib
import json
import os
import pickle
import sys
from pathlib import Path

import public_api
import stored_objects as stored


def write_json(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in entries)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def rounded(values):
    return {name: [float(f"{x:.9g}") for x in stored.numbers(values[name])] for name in values}


def write_api(folder):
    write_json(folder / "api.json", dict(sorted(public_api.describe().items())))


def write_objects(folder):
    pickles = {f"name/{name}": pickle.dumps(x, 4) for name, x in public_api.callables()}
    computed = {}
    for kind, builders in stored.OBJECTS.items():
        for short_name, build in builders.items():
            name = f"{kind}/{short_name}"
            try:
                built = build()
                pickled, use = pickle.dumps(built, 4), stored.USES[kind](built)
            except (AttributeError, TypeError, ValueError, pickle.PicklingError) as error:
                print(f"This release cannot store {name}: {error}")
                continue
            pickles[name], computed[name] = pickled, {"use": rounded(use)}
            if kind in stored.RUNNABLE:
                computed[name]["run"] = rounded(stored.run_with(kind, built))
            if kind == "problem" and folder.name == "59f590a":
                calls = stored.retired_members(built)
                computed[name]["retired"] = rounded({key: calls[key]() for key in calls})
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(pickles, 4), mtime=0))
    write_json(folder / "objects.json", computed)


def main(release):
    # Orbax writes the path that it was given into its files, so the paths are relative.
    os.chdir(Path(__file__).parents[1] / "fixtures")
    folder = Path(release)
    folder.mkdir(exist_ok=True)
    if not (folder / "api.json").exists():
        write_api(folder)
    if not (folder / "objects.json").exists():
        write_objects(folder)
    if write_saves := getattr(importlib.import_module(f"stored_{release}"), "write_saves", None):
        write_saves(folder)


if __name__ == "__main__":
    main(sys.argv[1])
