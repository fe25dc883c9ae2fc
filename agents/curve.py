"""The picture of a training run."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from subst_env.agents.agent import Agent
from subst_env.arrays import Floats
from subst_env.io.files import PathLike, atomic_path, plot_text
from subst_env.solvers import Evaluation

_SMALLEST_GAP = 1e-6
"""The log axis ends here: a smaller gap is within the solver's error."""


def save_curve(path: PathLike, agent: Agent, baselines: Mapping[str, Evaluation]) -> None:
    """Draw profit and gap against steps, with the optimum and at least one baseline."""
    first = next(iter(baselines.values()))
    is_mean = agent.problem.is_average
    figure = Figure(figsize=(10, 4), layout="constrained")
    profit, *gaps = figure.subplots(1, 1 + first.has_gap, squeeze=False)[0]
    keys = "steps", "value", "gap", "low", "high"
    curve = {key: np.array([point[key] for point in agent.curve], float) for key in keys}

    profit.plot(curve["steps"], curve["value"], marker=".", label=agent.name)
    best = {"bound": "upper bound", "reference": "the solver's policy"}.get(first.method, "optimum")
    profit.axhline(first.optimal_value, color="black", linewidth=1, label=best)
    for number, (name, result) in enumerate(baselines.items(), 1):
        profit.axhline(result.value.mean, color=f"C{number}", linestyle="--", label=name)
    profit.ticklabel_format(axis="y", useOffset=False)
    _label(profit, "mean profit a period" if is_mean else "expected discounted profit")
    for gap in gaps:
        _draw_gaps(gap, curve, [result.gap.mean for result in baselines.values()])
        _label(gap, f"gap{', at most' * (first.method == 'bound')} (95% interval)")
    figure.legend(loc="outside lower center", ncols=len(baselines) + 2, frameon=False)
    title = f"{agent.name} ({agent.track}) on {agent.problem.name}, seed {agent.seed}"
    figure.suptitle(plot_text(f"{title}: {agent.steps:,} steps, {agent.seconds:.0f} s of CPU"))
    with atomic_path(path, overwrite=True) as scratch:
        figure.savefig(scratch, dpi=130)


def _draw_gaps(axes: Axes, curve: Mapping[str, Floats], baselines: list[float]) -> None:
    axes.plot(curve["steps"], curve["gap"].clip(min=_SMALLEST_GAP), marker=".")
    low, high = (curve[end].clip(min=_SMALLEST_GAP) for end in ("low", "high"))
    axes.fill_between(curve["steps"], low, high, alpha=0.25, linewidth=0)
    for number, gap in enumerate(baselines, 1):
        axes.axhline(max(gap, _SMALLEST_GAP), color=f"C{number}", linestyle="--")
    axes.set_yscale("log")
    percent = FuncFormatter(lambda value, _: f"{100 * value:g}%")
    axes.yaxis.set_major_formatter(percent)
    bottom, top = axes.get_ylim()
    if top < 10 * bottom:
        axes.yaxis.set_minor_formatter(percent)


def _label(axes: Axes, quantity: str) -> None:
    axes.set(xlabel="environment steps", ylabel=quantity)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
