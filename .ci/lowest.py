"""Prints pip constraints that pin what users install to the lowest versions declared."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [extras[name] for name in extras.keys() - {"benchmark", "test", "dev"}]
for requirements in (project["dependencies"], *for_users):
    for requirement in requirements:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
