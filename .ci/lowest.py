"""Print pip constraints that hold each dependency at its lower bound in pyproject.toml."""

import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
for requirement in tomllib.loads(text)["project"]["dependencies"]:
    name, bound = requirement.split(">=")
    print(f"{name}=={bound}")
