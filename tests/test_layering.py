"""Each folder imports only from the folders below it."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "subst_env": set(),
    "solvers": {"solvers"},
    "fitting": {"solvers", "fitting"},
    "agents": {"solvers", "agents"},
    "benchmark": {"solvers", "agents", "benchmark"},
}
FOLDERS = "solvers|fitting|agents|benchmark|cli"


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_follow_the_layers(folder):
    # The core's folder holds links to the others, which are not its own files.
    files = [
        p
        for p in (ROOT / folder).rglob("*.py")
        if p.resolve().is_relative_to(ROOT.resolve() / folder)
    ]
    assert files
    for path in files:
        imports = re.findall(
            rf"^\s*(?:from|import) subst_env(?:\.| import )({FOLDERS})\b",
            path.read_text("utf-8"),
            re.M,
        )
        assert set(imports) <= MAY_IMPORT[folder], path
