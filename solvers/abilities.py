"""Which features each solver and baseline handles. docs/solver.md shows the same table."""

from subst_env.model.features import PAPER, SIMULATED, check_features
from subst_env.model.problem import Problem

_PAPER = frozenset(PAPER)
SOLVERS: dict[str, frozenset[str]] = {
    "dp": _PAPER | {"fixed choice"},
    "lattice": SIMULATED,
    "decomposition": SIMULATED - {"infinite horizon"},
}
BASELINES: dict[str, frozenset[str]] = {
    "myopic": _PAPER | {"fixed choice"},
    "base stock": SIMULATED,
    "capped base stock": SIMULATED,
    "(s, S)": SIMULATED,
}
STUDIES: dict[str, frozenset[str]] = {"the paper's analysis": _PAPER}
"""Pooling, branching and the structural checks."""


def require(problem: Problem, method: str) -> None:
    """Refuse a problem that a method cannot handle, naming the feature and a method that can."""
    peers = next(table for table in (SOLVERS, BASELINES, STUDIES) if method in table)
    check_features(problem, method, peers | SOLVERS if peers is STUDIES else peers)
