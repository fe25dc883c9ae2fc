"""The report's pictures. Layouts are fixed in inches, which draws far faster than solving them."""

import io
import warnings
from collections.abc import Sequence
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator

from subst_env.benchmark.report.summary import BEST_RULE, Row, policy_order
from subst_env.benchmark.report.tables import legend, mark
from subst_env.benchmark.running.jobs import OPTIMAL, RANDOM, ZERO, agent_of
from subst_env.io.files import plot_text
from subst_env.solvers.policies.baselines import MAKERS

Styles: TypeAlias = dict[str, dict[str, Any]]
"""Matplotlib's keywords for each policy."""

FLOOR = 1e-6
"""Gaps are drawn on a log scale, and smaller ones at this level."""
_DPI = 130
_COLOURS = {"pathwise": "#0072b2", "ppo": "#d55e00", "sac": "#009e73", "td3": "#cc79a7"}
_COLOURS |= {"fvi": "#6a3d9a", "dqn": "#8c6d31", "ppo-model-free": "#e69f00"}
_COLOURS |= {"ppo-untuned": "#f4a6a0", "dqn-untuned": "#c9b98a"}
_COLOURS |= {"ppo-default": "#56b4e9", "ppo-recurrent": "#1b7837"}
_MARKERS = {"ppo": "s", "sac": "^", "td3": "v", "fvi": "D", "dqn": "P"}
_DASHES = "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (2, 2))
_BASELINES: Styles = {
    "solver": {"color": "#000000", "marker": "*", "linestyle": "-"},
    **{
        name: {"color": "#444444", "marker": marker, "linestyle": dashes}
        for name, marker, dashes in zip(MAKERS, "x+1234|_.", cycle(_DASHES))
    },
    BEST_RULE: {"color": "#222222", "marker": "x", "linestyle": "--"},
    ZERO: {"color": "#909090", "marker": "$0$", "linestyle": "-"},
    RANDOM: {"color": "#b0b0b0", "marker": "d", "linestyle": ":"},
}
_VARIANT_COLOURS = ("#e7298a", "#b2182b", "#01665e", "#a6a600", "#08306b", "#7f3b08")


def styles_of(rows: Sequence[Row]) -> Styles:
    """Return a look for each policy but the optimal one, whose gap of zero no log scale shows."""
    policies = sorted({row.policy for row in rows} - {OPTIMAL}, key=policy_order)
    variants = [name for name in policies if name not in _COLOURS | _BASELINES]
    colours = dict(zip(variants, _VARIANT_COLOURS * len(variants), strict=False)) | _COLOURS
    return {
        name: _BASELINES.get(name)
        or {"color": colours[name], "marker": _MARKERS.get(name[:3], "o"), "linestyle": "-"}
        for name in policies
    }


def gap_figure(rows: Sequence[Row], styles: Styles) -> Figure:
    """Draw each policy's median gaps, with a line from its best seed to its worst."""
    problems = {row.problem: row.at_most for row in rows}
    policies = [name for name in styles if any(row.policy == name for row in rows)]
    agents = [name for name in policies if name not in _BASELINES]
    offsets = {name: 0.6 * ((i + 0.5) / len(agents) - 0.5) for i, name in enumerate(agents)}
    place = {name: i for i, name in enumerate(problems)}
    labels = [_short(name) + " (at most)" * bound for name, bound in problems.items()]
    left = 0.3 + 0.085 * max(map(len, labels))
    height = min(max(0.36, 0.12 * len(agents)) * len(problems) + 0.2, 60)
    names = _labels(rows, policies)
    columns = _legend_columns(names, 12)
    figure = Figure((12, height + 0.85 + 0.21 * -(-len(policies) // columns)))
    axes = _axes(figure, left, 0.6, 11.8 - left, height)
    for name in policies:
        own = [row for row in rows if row.policy == name]
        y = [place[row.problem] + offsets.get(name, 0) for row in own]
        best, median, worst = np.maximum(
            [[row.best_gap, row.median_gap, row.worst_gap] for row in own], FLOOR
        ).T
        axes.hlines(y, best, worst, styles[name]["color"], linewidth=1.2)
        axes.plot(median, y, markersize=5.5, **_with(styles[name], linestyle=""))
        for row, x, level in zip(own, worst, y, strict=True):
            axes.annotate(f"  {mark(row)}", (x, level), va="center", fontsize=8)
    for i in range(0, len(problems), 2):
        axes.axhspan(i - 0.5, i + 0.5, color="#f3f3f3", zorder=0, linewidth=0)
    axes.set(xscale="log", ylim=(len(problems) - 0.5, -0.5))
    axes.set_yticks(range(len(problems)), labels)
    axes.set_xlabel("gap to the optimum (lower is better)")
    axes.tick_params(axis="y", length=0, labelsize=10)
    _percent_ticks(axes.xaxis)
    _legend(figure, {names[name]: styles[name] | {"linestyle": ""} for name in policies}, columns)
    return figure


def problem_figure(rows: Sequence[Row], styles: Styles) -> Figure:
    """Draw one problem's learning curves and, where the optimum is known, its regret in parts."""
    rows = [row for row in rows if row.policy in styles]
    names = _labels(rows, [row.policy for row in rows])
    columns = _legend_columns(names, 12)
    figure = Figure((12, 3.75 + 0.24 * -(-len(rows) // columns)))
    split = [row for row in rows if row.regret_by_period and row.median_gap > FLOOR]
    draw_curves(_axes(figure, 0.85, 0.55, 3.5 if split else 10.9, 2.75), rows, styles)
    if split:
        _by_period(_axes(figure, 5.1, 0.55, 2.9, 2.75), split, styles)
        _by_cause(_axes(figure, 10.1, 0.55, 1.65, 2.75), split)
    _legend(
        figure, {label: styles[name] | {"marker": ""} for name, label in names.items()}, columns
    )
    return figure


def map_figure(drawn: dict[str, Any], policy: str) -> Figure:
    """Draw the result of `policy_map`: both policies on shared colour scales, and the loss."""
    figure, names = Figure((12, 4.9)), [_short(name, 18) for name in drawn["products"]]
    x, y = drawn["axes"]
    panels = [(field, j) for field in ("order", "prices") for j in range(2)]
    for column, (field, j) in enumerate(panels):
        both = np.array([drawn[who][field][j] for who in (OPTIMAL, "agent")], float)
        left, scale = 0.95 + 1.8 * column, Normalize()
        scale.autoscale(np.ma.masked_invalid(both))
        for row, who in enumerate((OPTIMAL, _short(agent_of(policy)))):
            axes = _axes(figure, left, 2.9 - 1.75 * row, 1.65, 1.65)
            colours = "Blues" if field == "order" else "viridis"
            mesh = axes.pcolormesh(x, y, both[row], norm=scale, cmap=colours)
            axes.locator_params(nbins=3)
            axes.tick_params(labelbottom=row == 1, labelleft=column == 0)
            if column == 0:
                axes.set_ylabel(f"{who}\nstock of {names[1]}", fontsize=9)
            if row == 0:
                axes.set_title(f"{field.removesuffix('s')}: {names[j]}", fontsize=9.5)
        axes.set_xlabel(f"stock of {names[0]}", fontsize=9)
        bar = _axes(figure, left + 0.15, 0.45, 1.35, 0.1)
        figure.colorbar(mesh, bar, orientation="horizontal", ticks=MaxNLocator(3))
    _loss(figure, drawn, names)
    return figure


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text has the names too
        figure.savefig(file, format="png", dpi=_DPI)
    return file.getvalue()


def draw_curves(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    """Draw the median gap against steps, in a band from the best seed to the worst."""
    has_curves = False
    for row in rows:
        look = _with(styles[row.policy], marker="")
        if drawn := [point for point in row.curve or () if point[0] > 0]:  # a log scale has no 0
            steps, best, median, worst = np.maximum(drawn, FLOOR).T
            axes.fill_between(steps, best, worst, color=look["color"], alpha=0.2, lw=0)
            width = 1.1 if row.published else 1.8
            axes.plot(steps, median, **_with(look, marker=".", markersize=2 * width, lw=width))
            has_curves = True
        elif row.median_gap > FLOOR:
            axes.axhline(row.median_gap, linewidth=1, **look)
    if not has_curves:
        axes.set_xlim(1, 10)
    axes.set(xscale="log", yscale="log", xlabel="training steps" if has_curves else "")
    axes.set_title("Gap at most" if rows[0].at_most else "Gap", loc="left", fontsize=10)
    _log_ticks(axes.xaxis, EngFormatter(sep=""))
    if not has_curves:
        axes.set_xticks([])
    _percent_ticks(axes.yaxis)


def _by_period(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    for row in rows:
        regret = np.array(row.regret_by_period)
        floor = FLOOR * abs(row.optimal_value) / len(regret) / 10 or regret.max() * FLOOR
        look = _with(styles[row.policy], marker="." if len(regret) < 3 else "")
        axes.plot(np.maximum(regret, floor), linewidth=1.2, **look)
    axes.set(yscale="log", xlabel="period")
    axes.set_title("Discounted regret by period", loc="left", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    _log_ticks(axes.yaxis, lambda value: f"{value:g}")


def _by_cause(axes: Axes, rows: Sequence[Row]) -> None:
    parts = np.array([[row.pricing_regret, row.ordering_regret] for row in rows])
    pricing, y = parts[:, 0] / parts.sum(1), range(len(rows))
    axes.barh(y, pricing, 0.7, color="#35495e")
    axes.barh(y, 1 - pricing, 0.7, pricing, color="#c5d0db")
    axes.set_yticks(y, [_short(row.policy) for row in rows])
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="pricing's share")
    axes.set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
    axes.set_title("Regret by cause", loc="left", fontsize=10)


def _loss(figure: Figure, drawn: dict[str, Any], names: list[str]) -> None:
    (x, y), loss = drawn["axes"], np.array(drawn["loss"], float)
    top = float(np.nanmax(loss, initial=0)) or 1.0
    bottom = float(np.clip(np.nanmin(loss, initial=top), top / 1e4, top / 10))
    axes = _axes(figure, 8.85, 1.15, 3.0, 3.4)
    colours = colormaps["YlOrRd"].with_extremes(bad="#999999")
    mesh = axes.pcolormesh(x, y, np.maximum(loss, bottom), norm=LogNorm(bottom, top), cmap=colours)
    axes.plot(*np.array(drawn["visits"]).T, "k.", markersize=2, scalex=False, scaley=False)
    axes.set_title(f"money lost in period {drawn['period']}", fontsize=9.5)
    axes.set_xlabel(f"stock of {names[0]}", fontsize=9)
    axes.set_ylabel(f"stock of {names[1]}", fontsize=9)
    bar = figure.colorbar(mesh, _axes(figure, 9.0, 0.45, 2.7, 0.1), orientation="horizontal")
    _log_ticks(bar.ax.xaxis, lambda value: f"{value:g}")


def _with(look: dict[str, Any], **changes: Any) -> dict[str, Any]:
    return look | changes


def _axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.tick_params(labelsize=8.5)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _percent_ticks(axis: Any) -> None:
    _log_ticks(axis, lambda value: f"{100 * value:g}%")
    axis.grid(True, color="#dddddd", linewidth=0.6)


def _log_ticks(axis: Any, text: Any) -> None:
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5), numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: text(value)))
    axis.set_minor_locator(LogLocator(subs=()))


def _labels(rows: Sequence[Row], policies: Sequence[str]) -> dict[str, str]:
    return {name: _short(name, 48) + legend(rows, name) for name in policies}


def _legend_columns(names: dict[str, str], width: float) -> int:
    widest = 0.6 + 0.068 * max(map(len, names.values()), default=1)
    return max(1, min(len(names), int(width / widest)))


def _legend(figure: Figure, styles: Styles, columns: int) -> None:
    handles = [Line2D([], [], label=name, **look) for name, look in styles.items()]
    figure.legend(handles=handles, loc="upper center", ncols=columns, frameon=False, fontsize=9)


def _short(text: str, limit: int = 28) -> str:
    """Return user text for a label: on one line, and cut in the middle if it is long."""
    text = "".join(c if c.isprintable() else " " for c in text)
    half = limit // 2
    return plot_text(text if len(text) <= limit else f"{text[:half]}…{text[1 - half :]}")
