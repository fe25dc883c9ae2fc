"""Imports follow the layers and form no circle, even inside a function or for types alone."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.test_packaging import modules

MAY_IMPORT = {
    "core": set(),
    "solvers": {"core"},
    "fitting": {"core", "solvers"},
    "agents": {"core", "solvers"},
    "benchmark": {"core", "solvers", "agents"},
    "cli": {"core", "solvers", "fitting", "agents", "benchmark"},
}
SOURCES = {name: path.read_text("utf-8") for name, path in modules().items()}


def imports(source):
    """Return the project's modules that some code names in any import statement."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in SOURCES else node.module for name in names}
    return {name for name in found if name.partition(".")[0] == "subst_env"}


GRAPH = {name: imports(source) for name, source in SOURCES.items()}


def layer_of(module):
    layer = f"{module}.".split(".")[1]
    return layer if layer in MAY_IMPORT else "core"


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def test_imports_follow_the_layers_and_use_no_old_path():
    for module, used in GRAPH.items():
        layer = layer_of(module)
        assert used <= SOURCES.keys(), module
        assert set(map(layer_of, used)) <= {layer, *MAY_IMPORT[layer]}, module


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_no_imports_go_in_a_circle(layer):
    graph = {module: used for module, used in GRAPH.items() if layer_of(module) == layer}
    assert graph
    assert circle_in(graph) is None


@pytest.mark.parametrize("hiding", ["def later():", "if TYPE_CHECKING:"])
def test_a_hidden_circle_would_be_found(hiding):
    used = imports(f"{hiding}\n    from subst_env.io import files")
    assert "subst_env.io.files" in circle_in(
        {"subst_env.errors": used, "subst_env.io.files": GRAPH["subst_env.io.files"]}
    )
