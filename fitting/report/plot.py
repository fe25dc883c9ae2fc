"""The picture of a fit: actual and fitted sales over time, and against each other."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from subst_env.arrays import Floats, Mask
from subst_env.errors import InputError
from subst_env.fitting.report.text import amount
from subst_env.fitting.sales import Sales
from subst_env.io.files import PathLike, atomic_path, plot_text

SUFFIXES = (".png", ".svg", ".pdf")
_MOST_PRODUCTS = 8
_MOST_PERIODS = 500
_ACTUAL, _FITTED, _CUT = "#3b6ea5", "#d9730d", "#808080"


def plot_fit(sales: Sales, fitted: Floats, path: PathLike, overwrite: bool = False) -> None:
    """Draw the best-selling products in the latest periods, one product a row."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot draw to {path}. End the name in one of {', '.join(SUFFIXES)}.")
    shown = np.sort(np.argsort(-np.nansum(sales.units, axis=0))[:_MOST_PRODUCTS])
    recent = slice(-_MOST_PERIODS, None)
    panel = sales.panel()
    ran_out = panel.censored[panel.shown].sum(0) > 0
    figure = Figure(figsize=(11, 0.8 + 2.4 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), 2, width_ratios=(3.5, 1), sharey="row", squeeze=False)
    for j, (series, scatter) in zip(shown, grid, strict=True):
        units = sales.units[recent, j], fitted[recent, j]
        _draw(series, scatter, sales.periods[recent], *units, ran_out[recent, j])
        series.set_title(plot_text(sales.products[j][:70]), loc="left", fontsize="medium")
    grid[-1, 0].set_xlabel("period")
    grid[-1, 1].set_xlabel("fitted units")
    lines = {line.get_label(): line for series in grid[:, 0] for line in series.lines}
    figure.legend(list(lines.values()), list(map(str, lines)), loc="outside lower center", ncols=3)
    title = ["Fitted against actual sales"]
    if len(shown) < len(sales.products):
        title.append(f"the {len(shown)} best sellers of {len(sales.products)}")
    if len(sales.periods) > _MOST_PERIODS:
        title.append(f"the last {_MOST_PERIODS} periods of {len(sales.periods):,}")
    figure.suptitle(", ".join(title))
    with atomic_path(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(scratch, dpi=110)


def _draw(
    series: Axes,
    scatter: Axes,
    periods: tuple[str, ...],
    actual: Floats,
    fitted: Floats,
    ran_out: Mask,
) -> None:
    def label(place: float, _: object) -> str:
        inside = 0 <= place < len(periods)
        return plot_text(periods[int(place)].removesuffix(" 00:00:00")[:20]) if inside else ""

    whole, cut = np.where(ran_out, np.nan, actual), np.where(ran_out, actual, np.nan)
    series.plot(whole, ".", color=_ACTUAL, markersize=5, label="actual")
    if ran_out.any():
        series.plot(cut, "^", color=_CUT, markersize=3, label="stock ran out: demand was higher")
        scatter.plot(fitted, cut, "^", color=_CUT, markersize=3, alpha=0.6)
    series.plot(fitted, color=_FITTED, linewidth=1, label="fitted")
    series.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    series.xaxis.set_major_formatter(FuncFormatter(label))
    series.set_ylabel("units")
    scatter.plot(fitted, whole, ".", color=_ACTUAL, markersize=4, alpha=0.6)
    both = np.concatenate([actual, fitted])
    both = both[~np.isnan(both)]
    if both.size:
        scatter.plot(*[[both.min(), both.max()]] * 2, color=_FITTED, linewidth=1)
    if both.size and both.min() > 0 and both.max() > 10 * np.median(both):
        scatter.set(xscale="log", yscale="log")
        series.set_ylabel("units (log scale)")
    else:
        scatter.xaxis.set_major_locator(MaxNLocator(4))
    for axis in (series.yaxis, scatter.xaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: amount(value)))
        axis.set_minor_formatter(NullFormatter())
    for axes in (series, scatter):
        axes.spines[["top", "right"]].set_visible(False)
