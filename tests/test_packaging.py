"""The package is whole, however it reaches its user."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
FOLDERS = SETUP["package-dir"]


def modules():
    """Return each source file by its module's name. Links are not followed."""
    found = {}
    for package, folder in FOLDERS.items():
        for path in (ROOT / folder).rglob("*.py"):
            if path.resolve().is_relative_to((ROOT / folder).resolve()):
                parts = path.relative_to(ROOT / folder).with_suffix("").parts
                found[".".join([package, *parts]).removesuffix(".__init__")] = path
    return found


def test_pyproject_lists_every_package():
    packages = {
        name if path.stem == "__init__" else name.rpartition(".")[0]
        for name, path in modules().items()
    }
    assert sorted(SETUP["packages"]) == sorted(packages)


def test_a_clone_without_symbolic_links_imports_every_layer(tmp_path):
    layers = [folder for folder in FOLDERS.values() if folder != "subst_env"]
    for folder in FOLDERS.values():
        skipped = shutil.ignore_patterns("__pycache__", *layers)
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skipped)
    for layer in layers:
        (tmp_path / "subst_env" / layer).write_text(f"../{layer}")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    script = (
        "import subst_env.solvers; from importlib.util import find_spec; "
        f"print(*(find_spec('subst_env.' + name).origin for name in {layers}), sep='\\n')"
    )
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert found.splitlines() == [str(tmp_path / name / "__init__.py") for name in layers]
