"""Print each dependency pinned to the oldest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

for line in tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]["dependencies"]:
    print(line.split(",")[0].replace(">=", "=="))
