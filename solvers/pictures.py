"""Pictures of policies. Importing this loads matplotlib."""

from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from subst_env.arrays import Floats
from subst_env.io.files import plot_text
from subst_env.model.scales import scales_of
from subst_env.solvers.policies.baselines import myopic
from subst_env.solvers.solution import Solution

_SHOWN = 4
_REGION_COLOURS = ("#f2f2f2", "#9ecae1", "#fdd0a2", "#b5a8cf")
_PAPER_FIGURES = (
    ("order_up_to", "Order-up-to level"),
    ("shares", "Market share"),
    ("prices", "Price"),
)


def paper_figures() -> list[Figure]:
    """Return the paper's Figures 1 to 3: the myopic policy as one product's stock rises."""
    policy, stock, figures = myopic("paper"), np.linspace(30, 69, 157), []
    lines = [policy.decide(_along(np.full(2, 30.0), j, stock)) for j in range(2)]
    for number, (key, label) in enumerate(_PAPER_FIGURES, 1):
        figure = Figure(figsize=(9, 3.8), layout="constrained")
        figure.suptitle(f"Figure {number}. {label} of the myopic policy")
        for j, axes in enumerate(figure.subplots(1, 2, sharey=True)):
            axes.plot(stock, getattr(lines[j], key), label=["product 1", "product 2"])
            axes.set(xlabel=f"Inventory of product {j + 1}", ylabel="" if j else label)
            axes.set_title(f"({'ab'[j]}) Product {2 - j} has 30 in stock", fontsize=10)
            axes.grid(alpha=0.3)
            if key == "shares":
                axes.yaxis.set_major_formatter(PercentFormatter(1))
        figure.axes[0].legend()
        figures.append(figure)
    return figures


def policy_figure(solution: Solution, period: int = 0) -> Figure:
    """Return the not-to-order regions, and levels and prices against each product's inventory.

    It shows the first four products at most. Stock that is not on an axis is zero, and nothing is
    on order. With a lead time it shows the order itself.
    """
    problem, stock = solution.problem, scales_of(solution.problem).stock
    empty, shown = np.zeros(problem.n_products), min(problem.n_products, _SHOWN)
    base = solution.decide(empty, period).order_up_to
    near = np.minimum(np.maximum(2 * base, (4 + problem.lead_time) * stock), solution.top)
    waits, style = problem.lead_time.any(), "steps-mid" if problem.whole_units else "default"
    # A fixed cost can put the reorder point into backlog.
    batches = problem.order_cost.any() or problem.joint_order_cost.any()
    low = -2 * stock if batches and not problem.lost_sales else empty
    reach = np.maximum(near, problem.start_high)
    names = [plot_text(shorten(name, 24, placeholder="") or name[:24]) for name in problem.products]

    figure = Figure(figsize=(5 + 3.4 * shown, 6), layout="constrained")
    part = f", first {shown} of {problem.n_products} products" if shown < problem.n_products else ""
    part += ", with nothing on order" * bool(problem.state.slots.any())
    when = "" if problem.infinite else f", period {period}"
    figure.suptitle(f"The {solution.name} policy of {plot_text(problem.name)}{when}{part}")
    halves = figure.add_gridspec(1, 2, width_ratios=[5, 3.4 * shown])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _draw_regions(left.subplots(), solution, period, low, near, names)
    rows = [("order", "Order") if waits else ("order_up_to", "Order-up-to level")]
    rows += [] if problem.choice.name == "fixed" else [("prices", "Price")]
    panels = right.subplots(len(rows), shown, sharex="col", squeeze=False)
    for j, column in enumerate(panels.T):
        line = _rounded(solution, np.linspace(low[j], reach[j], 120))
        decision = solution.decide(_along(empty, j, line), period)
        for axes, (key, label) in zip(column, rows, strict=True):
            axes.plot(line, getattr(decision, key)[:, :shown], drawstyle=style)
            axes.set_ylabel("" if j else label)
        column[-1].set_xlabel(f"Inventory of {names[j]}")
    for axes in panels.ravel():
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", nbins=4)
    panels[0, 0].legend(panels[0, 0].lines, names[:shown], fontsize=8)
    return figure


def _draw_regions(
    axes: Axes, solution: Solution, period: int, low: Floats, reach: Floats, names: list[str]
) -> None:
    """Colour the plane of the first two products by which of them are not ordered."""
    size = min(len(names), 2)
    points = 160 if len(names) <= _SHOWN else 40 if len(names) <= 50 else 16
    sides = [low[j] + (np.arange(points) + 0.5) / points * (reach - low)[j] for j in range(size)]
    sides = [_rounded(solution, side) for side in sides]
    states = np.zeros((points**size, len(names)))
    states[:, :size] = np.stack(np.meshgrid(*sides), -1).reshape(-1, size)
    kinds = solution.decide(states, period).not_to_order[:, :size] @ [1, 2][:size]
    axes.imshow(
        kinds.reshape(-1, points),
        cmap=ListedColormap(_REGION_COLOURS),
        vmin=0,
        vmax=3,
        origin="lower",
        extent=(low[0], reach[0], low[size - 1], reach[size - 1]),
        aspect="auto",
        interpolation="nearest",
    )
    axes.set(title="Not ordered", xlabel=f"Inventory of {names[0]}")
    axes.locator_params(nbins=5)
    if size == 2:
        axes.set_ylabel(f"Inventory of {names[1]}")
    else:
        axes.set_yticks([])
    labels = ["neither", *names[:2], "both"] if size == 2 else ["none", names[0]]
    patches = [Patch(facecolor=colour, edgecolor="grey") for colour in _REGION_COLOURS]
    axes.legend(patches[: len(labels)], labels, loc="upper right", fontsize=8)


def _rounded(solution: Solution, stocks: Floats) -> Floats:
    """Round stocks to whole units, if the problem has them."""
    return np.rint(stocks) if solution.problem.whole_units else stocks


def _along(state: Floats, product: int, values: Floats) -> Floats:
    states = np.tile(state, (len(values), 1))
    states[:, product] = values
    return states
