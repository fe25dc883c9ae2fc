"""Where modules and names of earlier releases live now.

Programs import the old paths, and pickles store them, so they all still resolve.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any


def _room(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}".lstrip("."): f"{new}.{name}" for name in names.split()}


# Paths in both tables leave out the leading "subst_env.". A package takes its modules with it.
MODULES = {
    **_room("", "model", "problem decision choice distributions shocks economics scales"),
    **_room("", "io", "schema fields loading mending numerals files"),
    "encoding": "envs.encoding",
    "envs.simulator": "envs.batch",
    "envs.rendering": "envs.display.renderer",
    "envs.trace": "envs.display.history",
    **_room("envs", "envs.display", "picture text"),
    "solvers.methods": "solvers.solve",
    "solvers.kernels": "solvers.period.maximiser",
    **_room("solvers", "solvers.period", "stage shortage"),
    **_room("solvers", "solvers.numerics", "splines quadrature grid progress"),
    **_room("solvers", "solvers.policies", "policy baselines"),
    **_room("solvers", "solvers.scoring", "evaluation estimate adapters rollout"),
    **_room("solvers", "solvers.paper", "algorithms structure study"),
    "solvers.matrices": "solvers.paper.structure",
    "solvers.paper.matrices": "solvers.paper.structure",
    **_room("agents", "agents.learners", "learner pathwise adjoint sb3 networks soap"),
    **_room("agents", "agents.learners", "settings rewards"),
    "solvers.scoring.longrun.outcomes": "solvers.scoring.longrun.markov",
    "solvers.scoring.longrun.exact": "solvers.scoring.longrun.chain",
    "solvers.dp.limits": "solvers.dp.refinement",
    "solvers.decomposition.roots": "solvers.decomposition.lookahead",
    "solvers.decomposition.products": "solvers.period.stage",
    "solvers.decomposition.revenue": "solvers.decomposition.relaxation",
    "solvers.shop": "solvers.lagrangian",
    "solvers.shop.kernels": "solvers.lagrangian.kernels",
    "solvers.lagrangian.demand": "solvers.lagrangian.programme",
    "solvers.lagrangian.joint": "solvers.lagrangian.tuning",
    "solvers.shop.kernels.poisson": "model.demand",
    "solvers.scoring.tape": "solvers.scoring.recorder",
    "solvers.scoring.comparison": "solvers.scoring.evaluation",
    "solvers.lattice.pricing": "solvers.lattice.repricing",
    "solvers.lattice.room": "solvers.lattice.ranges",
    "solvers.lattice.strain": "solvers.lattice.binding",
    "solvers.lattice.grid.menu": "solvers.lattice.grid.prices",
    "solvers.lattice.period.stage": "solvers.lattice.period.backup",
    "solvers.lattice.period.rows": "solvers.lattice.period.decisions",
    "solvers.lattice.period.curvature": "solvers.lattice.period.corrections",
    "solvers.lattice.period.waiting": "solvers.lattice.period.corrections",
    "agents.smoothing": "model.expectation",
    **_room("benchmark", "benchmark.running", "jobs processes cluster store runner work"),
    **_room("benchmark", "benchmark.report", "page tables figures summary results policy_map"),
    **_room("fitting", "fitting.reading", "amounts columns periods stock tables"),
    **_room("fitting", "fitting.estimation", "assumptions noise uncertainty"),
    **_room("fitting", "fitting.report", "plot text"),
    "fitting.correlation": "fitting.estimation.noise",
    "fitting.shares": "fitting.estimation.plain",
    "fitting.summary": "fitting.result",
    "fitting.advice.periods": "fitting.advice.restrictions",
    "fitting.advice.solving": "fitting.advice.adviser",
    "fitting.estimation.correlation": "fitting.estimation.noise",
    "fitting.estimation.frictions": "fitting.estimation.assumptions",
    "fitting.estimation.shares": "fitting.estimation.plain",
    "fitting.reading.orders": "fitting.reading.stock",
    "fitting.report.problem_file": "fitting.result",
    "fitting.report.summary": "fitting.result",
    "fitting.sales.timing": "fitting.sales.times",
}
NAMES = {
    "economics.Outcome": "model.economics.Ledger",
    "economics.REWARDS": "envs.rewards.REWARDS",
    "fields.Table": "io.fields.Section",
    "envs.simulator.Simulator": "envs.batch.Batch",
    "envs.trace.Trace": "envs.display.history.History",
    "solvers.decomposition.solution.BoundedSolution": (
        "solvers.decomposition.solution.CategorySolution"
    ),
    "solvers.shop.tables.Table": "solvers.lagrangian.tables.ProductTable",
    "solvers.scoring.tape.Tape": "solvers.scoring.recorder.Recorder",
    "agents.agent.build_network": "agents.learners.networks.build_network",
    "agents.learners.settings.PathwiseSettings": "agents.learners.pathwise.PathwiseSettings",
    **_room(
        "agents.learners.settings",
        "agents.learners.registry",
        "AGENTS agents_for track_of checked_settings default_steps",
    ),
    "solvers.lattice.grid.menu.Menu": "solvers.lattice.grid.prices.PriceGrid",
    "solvers.lattice.grid.demand.Demand": "solvers.lattice.grid.demand.CellDemand",
    "solvers.period.stage.Optimum": "solvers.period.stage.Maximum",
    "solvers.policies.baselines.LargeMyopic": "solvers.policies.baselines.Myopic",
    "benchmark.report.write_report": "benchmark.report.writing.write_report",
    "fitting.advice.advice_format": "fitting.advice.result.advice_format",
    "fitting.advice.remaining": "fitting.advice.restrictions.remaining",
    "fitting.estimation.fit": "fitting.pipeline.fit",
    "fitting.tables.Table": "fitting.reading.cells.Sheet",
}
_ROOT = "subst_env."


def new_path(module: str) -> str | None:
    """Return where a module has moved to, or None if it has not."""
    path = module.removeprefix(_ROOT)
    package, _, last = path.rpartition(".")
    if path != module and path in MODULES:
        return _ROOT + MODULES[path]
    return f"{_ROOT}{MODULES[package]}.{last}" if path != module and package in MODULES else None


def names_from(module: str) -> Callable[[str], Any]:
    """Return a module-level `__getattr__` that finds the names which `module` used to have."""

    def find(name: str) -> Any:
        renamed = NAMES.get(f"{module.removeprefix(_ROOT)}.{name}")
        home, _, new = (_ROOT + renamed).rpartition(".") if renamed else (new_path(module), 0, name)
        if home is None or (name.startswith("__") and name != "__all__"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(home), new)

    return find


class Forwarder(MetaPathFinder, Loader):
    """Imports a moved module as an empty one that looks every name up in its new home."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (home := new_path(name)) is None:
            return None
        return ModuleSpec(name, self, is_package=hasattr(import_module(home), "__path__"))

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_from(module.__name__)


def forward_old_paths() -> None:
    """Make the old paths importable. This comes first, or a stale cache folder would win."""
    sys.meta_path.insert(0, Forwarder())


def unlinked_layers() -> list[str]:
    """Return the folder that holds `solvers` and the other layers, in a clone without links.

    Git for Windows checks a symbolic link out as a text file, unless it is told otherwise.
    """
    link = Path(__file__).with_name("solvers")
    root = link.parents[1]
    return [str(root)] if not link.is_dir() and (root / "pyproject.toml").is_file() else []
