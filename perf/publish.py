"""Ship a run of the published benchmark, and redraw the manual's tables and pictures of it.

    subst-env benchmark --published --out runs/published
    python perf/publish.py runs/published

The clone must have had no edits during the run, because the commit is recorded. With no folder,
everything is redrawn from the shipped published.json. A table stands in a page between
`<!-- published: NAME -->` and `<!-- end -->`.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from subst_env.benchmark import load_results
from subst_env.benchmark.report import figures, published
from subst_env.benchmark.report.formats import percent
from subst_env.benchmark.report.summary import BEST_RULE, Row, best_rules
from subst_env.benchmark.report.tables import mark
from subst_env.families.suites import CORE, member_names
from subst_env.io.files import atomic_path, write_text
from subst_env.solvers.policies.baselines import MAKERS

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"(<!-- published: (\S+) -->\n).*?(<!-- end -->)", re.S)
SPECIALISTS = "pathwise", "fvi"
SPECIALIST = "`pathwise` or `fvi`"
"""The model-based agent that a problem calls for: `fvi` with frictions, and `pathwise` without."""
REFERENCES = BEST_RULE, "action 0", "random"
AGENTS = SPECIALIST, "ppo", "ppo-model-free", "ppo-recurrent", "ppo-default"
KINDS = "paper's model", "frictions", "perishables", "hidden market"


def rows_of(group: str) -> list[Row]:
    """Return a group's shipped rows, with one specialist and the best rule for each problem."""
    rows = [row for row in published.shipped(Row, "rows") if row.group == group]
    rows += [replace(row, policy=BEST_RULE, note=row.policy) for row in best_rules(rows).values()]
    return rows + [replace(row, policy=SPECIALIST) for row in rows if row.policy in SPECIALISTS]


def table(header: list[str], lines: list[list[str]], left: int) -> str:
    rule = ["---" if i < left else "--:" for i in range(len(header))]
    rows = [f"| {' | '.join(cells)} |" for cells in (header, *lines)]
    return "\n".join([rows[0], f"|{'|'.join(rule)}|", *rows[1:]])


def short(gap: float) -> str:
    """Format a gap with two digits, which is all that three seeds support."""
    return percent(gap) if gap < 0.01 else f"{gap:.1%}" if gap < 0.0995 else f"{gap:.0%}"


def name_of(policy: str) -> str:
    is_word = policy in (SPECIALIST, *REFERENCES, *MAKERS, "solver")
    return policy if is_word else f"`{policy.removeprefix('subst_env.agents.')}`"


def cell(row: Row | None) -> str:
    """Return the median seed's gap, and under it the range over seeds or the rule's name."""
    if row is None:
        return ""
    below = row.note if row.policy == BEST_RULE else None
    if (row.seeds or 0) > 1:
        below = f"{short(row.best_gap)[:-1]}–{short(row.worst_gap)[:-1]}"  # noqa: RUF001
    signs = mark(row).replace("*", r"\*") + " (unsettled)" * (not row.settled)
    return (
        "≤" * row.at_most + short(row.median_gap) + signs + f"<br><sub>{below}</sub>" * bool(below)
    )


def span(values: list[float], text: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys([text(min(values)), text(max(values))]))


def effort(rows: list[Row]) -> list[str]:
    if rows[0].seeds is None:
        return ["", ""]
    steps = span([row.steps for row in rows], lambda count: f"{count / 1e6:.2g}M")
    return [steps, f"{np.median([row.training_seconds for row in rows]):.0f} s"]


def core_gaps() -> str:
    cells, policies = {(r.problem, r.policy): r for r in rows_of(CORE)}, AGENTS + REFERENCES
    lines = [
        [f"`{name}`", *(cell(cells.get((name, policy))) for policy in policies)]
        for name in member_names(CORE)
    ]
    return table(["scenario", *map(name_of, policies)], lines, 1)


def core_training() -> str:
    lines, rows = [], rows_of(CORE)
    for policy in (*SPECIALISTS, *AGENTS[1:]):
        own = [row for row in rows if row.policy == policy]
        encodings = "; ".join(sorted({row.encoding for row in own}, key=lambda e: ("sees" in e, e)))
        lines.append([name_of(policy), own[0].track, encodings, own[0].reward, *effort(own)])
    return table(["agent", "track", "encoding", "reward", "steps", "CPU"], lines, 4)


def spread(
    group: str, policies: list[str], chosen: Callable[[Row], bool] = bool
) -> list[list[str]]:
    """Return each policy's median and range over a group's problems."""
    lines, rows = [], list(filter(chosen, rows_of(group)))
    for policy in policies:
        own = [row for row in rows if row.policy == policy]
        gaps = [row.median_gap for row in own]
        facts = short(float(np.median(gaps))), span(gaps, short), *effort(own)
        lines.append([name_of(policy), own[0].track or "", *facts])
    return lines


SPREAD = ["policy", "track", "median gap", "range", "steps", "CPU"]


def headline() -> str:
    policies = [policy for policy in AGENTS + REFERENCES if policy != "ppo-recurrent"]
    return table(SPREAD, spread(CORE, policies), 2)


def shops() -> str:
    agents = [f"subst_env.agents.generalists:{name}" for name in ("ppo", "recurrent")]
    return table(SPREAD, spread("small-shops", [*agents, *REFERENCES]), 2)


def suites() -> str:
    usual = [SPECIALIST, "ppo-model-free", BEST_RULE]
    parts = {
        "`zipkin`, 32": spread("zipkin", ["fvi", *usual[1:]]),
        "`unseen`, 10 without frictions": spread(
            "unseen", ["pathwise", *usual[1:]], lambda row: "frictions" not in row.problem
        ),
        "`unseen`, 10 with": spread(
            "unseen", ["fvi", *usual[1:]], lambda row: "frictions" in row.problem
        ),
        "`de-moor`, 24 with lives 2 to 4": spread("de-moor", ["fvi", BEST_RULE]),
    }
    lines = [
        [name * (i == 0), policy, *facts]
        for name, own in parts.items()
        for i, (policy, _, *facts) in enumerate(own)
    ]
    return table(["problems", SPREAD[0], *SPREAD[2:]], lines, 2)


def others() -> str:
    variants = "sac", "td3", "ppo:actions=prices"
    rows = [row for row in rows_of(CORE) if row.policy in variants]
    rows += [row for row in rows_of("market scenarios") if row.seeds or row.policy == BEST_RULE]
    rows += [
        r for r in rows_of("categories") if r.policy in ("solver", "pathwise", "ppo", BEST_RULE)
    ]
    lines = [
        [f"`{row.problem}`", name_of(row.policy), cell(row), *effort([row])]
        for row in sorted(rows, key=lambda row: (row.at_most, row.problem, row.median_gap))
    ]
    return table(["problem", "policy", "gap", "steps", "CPU"], lines, 2)


TABLES = {
    each.__name__: each for each in (core_gaps, core_training, headline, shops, suites, others)
}


def redrawn(page: str) -> str:
    """Return a page with its published tables as the shipped rows give them."""
    return BLOCK.sub(lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", page)


def panels(height: float, **options: object) -> tuple[Figure, list[tuple[object, list[Row]]]]:
    """Return a panel for each core scenario, with a column for each kind, and its rows."""
    figure, rows = Figure((10, height), layout="constrained"), rows_of(CORE)
    grid, found = figure.subplots(2, 4, **options).T.ravel(), []
    for i, (axes, name) in enumerate(zip(grid, member_names(CORE), strict=True)):
        axes.set_title(f"{name} ({KINDS[i // 2]})", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        found.append((axes, [row for row in rows if row.problem == name]))
    return figure, found


def gap_picture() -> Figure:
    """Draw five bars a scenario, on a plain scale, with the figure at the end of each."""
    figure, found = panels(5.1, sharey=True)
    bars = {
        "model-based agent": ([SPECIALIST], "#0072b2"),
        "our model-free PPO": (["ppo-recurrent", "ppo-model-free"], "#e69f00"),
        "default SB3 PPO": (["ppo-default"], "#56b4e9"),
        "best rule": ([BEST_RULE], "#777777"),
        "action 0": (["action 0"], "#c4c4c4"),
    }
    for axes, rows in found:
        own = {row.policy: row for row in rows}
        shown = [next(own[name] for name in names if name in own) for names, _ in bars.values()]
        axes.barh(
            list(bars), [r.median_gap for r in shown], 0.72, color=[c for _, c in bars.values()]
        )
        for y, row in enumerate(shown):
            axes.hlines(y, row.best_gap, row.worst_gap, "black", linewidth=1)
            axes.annotate(f" {short(row.median_gap)}{mark(row)}", (row.worst_gap, y), va="center")
        axes.set(xlim=(0, 1.35 * max(row.worst_gap for row in shown)), xticks=[], ylim=(4.6, -0.6))
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(length=0, labelsize=11)
    figure.suptitle("Share of the optimal profit given up (shorter is better)", fontsize=13)
    figure.supxlabel(
        "Median of three seeds; lines join the best to the worst. Each panel has its own scale.\n"
        "Our PPO has memory in hidden markets. * tuned there, † trialled there.",
        fontsize=9,
    )
    return figure


def curve_picture() -> Figure:
    """Draw the learning curves, with the best rule and the action 0 as levels."""
    figure, found = panels(6)
    kept = *SPECIALISTS, *AGENTS[1:], *REFERENCES[:2]
    styles = figures.styles_of([row for row in rows_of(CORE) if row.policy in kept])
    for axes, rows in found:
        title = axes.get_title("left")
        figures.draw_curves(axes, [row for row in rows if row.policy in kept], styles)
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_xticks([1e4, 1e5, 1e6])
        axes.tick_params(labelsize=8.5)
    handles = [Line2D([], [], label=name, **styles[name] | {"marker": ""}) for name in kept]
    figure.legend(
        handles=handles, loc="outside upper center", ncols=len(kept), frameon=False, fontsize=9
    )
    figure.supylabel("gap to the optimum", fontsize=10)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="the benchmark's folder")
    if folder := parser.parse_args().folder:
        results = load_results(folder)
        write_text(published.FILE, published.published_text(results), overwrite=True)
        seconds = sum(run["job_seconds"] for run in results.runs)
        print(f"{len(results.runs)} jobs took {seconds / 60:.0f} CPU minutes.")
    for page in PAGES:
        if (text := redrawn(before := page.read_text("utf-8"))) != before:
            write_text(page, text, overwrite=True)
            print(f"Rewrote the tables of {page.name}. Check the sentences around them.")
    for name, picture in {"benchmark.png": gap_picture, "curves.png": curve_picture}.items():
        with atomic_path(ROOT / "docs" / "images" / name, overwrite=True) as scratch:
            scratch.write_bytes(figures.png(picture()))


if __name__ == "__main__":
    main()
