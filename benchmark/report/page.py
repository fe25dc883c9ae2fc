"""The report as one HTML page, with no script and nothing to fetch."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from subst_env.benchmark.report import figures, tables
from subst_env.benchmark.report.formats import Table
from subst_env.benchmark.report.published import published_rows, published_tables
from subst_env.benchmark.report.results import Results
from subst_env.benchmark.report.summary import Row, Run, by_cell, with_best_rule
from subst_env.benchmark.running.jobs import OPTIMAL

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>subst-env benchmark</title>
"""
_INTRODUCTION = (
    "The gap is the share of the optimal expected profit that a policy gives up. All policies on a "
    "problem are scored on the same episodes, which no agent trained on. So are the published "
    "rows of core-v1, if the number of episodes and their seed were left at the defaults."
)
_FLOOR = f"{100 * figures.FLOOR:g}%"
_BOUND = (
    "Where the optimum is out of reach, the gap is measured against an upper bound on it, so the "
    "true gap is at most the one shown. The solver's row shows how loose that can be."
)
_WITHIN_ERROR = (
    "The regret is below the solver's stated error, which the interval leaves out. To check its "
    "digits, run with a smaller tolerance."
)
_METHOD = (
    "Regret is the optimal value minus the policy's, in money discounted to the first period. "
    "Pricing regret is what the best order for the chosen shares would still lose, and ordering "
    "regret is the rest. Both are means over seeds.",
    "A model-free agent sees only what the environment's step returns. A model-based one may "
    "differentiate or average over the model. An infinite horizon's gap is the long-run one.",
    "The interval of a mean gap joins Student's interval over seeds with the one over episodes. "
    "With one seed it covers the episodes alone.",
    "The share of base stock's regret removed is that of the median seed. It is negative for a "
    "policy that does worse, and absent where base stock is as good as optimal.",
    "The interquartile mean is the mean of the middle half of the runs, each problem weighing the "
    "same. Its interval comes from resampling each problem's seeds, and is too narrow with few.",
    "Learning curves show the median and the range over seeds, on fewer episodes than the final "
    "score and on different ones. In regret by period, a flat stretch along the bottom stands for "
    "that level or less.",
    "A policy map shows the median seed in the period where it loses most. Dots are states that it "
    "reaches; grey is where it orders past the solved range.",
    "Each problem is solved over its default range of stock. To score an agent with a larger "
    "max_inventory, pass its file in agents/ to subst-env evaluate --max-inventory.",
)


def page(results: Results) -> str:
    """Return the page."""
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    body = "\n".join(_body(results))
    return f"{_HEAD}<style>\n{style}</style>\n<main>\n{body}\n</main>\n</html>\n"


def _body(results: Results) -> Iterator[str]:
    groups = {row.problem: row.group for row in results.rows}
    ours = [replace(row, group=groups.get(row.problem, "")) for row in published_rows(results)]
    rows = results.rows + tables.without_variants(ours)
    styles = figures.styles_of(rows + with_best_rule(rows))
    yield "<h1>subst-env benchmark</h1>"
    yield _tag("p", _INTRODUCTION + (f" {_BOUND}" if any(row.at_most for row in rows) else ""))
    links = (_tag("a", name, f'href="#problem-{i}"') for i, name in enumerate(results.problems))
    yield f'<nav>{" ".join(links)} <a href="#method">Method</a></nav>'
    if results.failures:
        items = _list([f"{title}: {error}" for title, error in results.failures.items()])
        yield f'<div class="failures"><p>These jobs failed, and are in no figure:</p>{items}</div>'
    headline = [
        row for row in with_best_rule(tables.without_variants(rows)) if row.policy in styles
    ]
    for group in dict.fromkeys(row.group for row in headline):
        own = [row for row in headline if row.group == group]
        yield _image(figures.gap_figure(own, styles), "Median gaps, as in the table below")
    if headline:
        note = f"Lines join the best seed to the worst. Gaps below {_FLOOR} are drawn there."
        note += tables.marks_note(headline)
        yield _tag("p", note, 'class="note"')
    yield from map(_table, tables.headline_tables(results.rows, results.unproven))
    yield from map(_table, published_tables(results))
    yield f'<div class="wrap">{"".join(map(_table, tables.training_tables(rows)))}</div>'
    yield from map(_table, tables.overall_tables(results.overall))
    for i, name in enumerate(results.problems):
        yield _tag("h2", name, f'id="problem-{i}"')
        yield from _problem(results, name, [row for row in rows if row.problem == name], styles)
    yield '<h2 id="method">Method</h2>'
    yield _list(_METHOD)
    yield f'<div class="wrap">{"".join(map(_table, _provenance(results.runs)))}</div>'


def _problem(results: Results, name: str, rows: list[Row], styles: figures.Styles) -> Iterator[str]:
    runs = [run for run in results.runs if run["problem"] == name]
    problem = results.problems[name]
    products = problem["products"]
    count = products if isinstance(products, int) else len(products)
    listed = f" ({', '.join(products)})" if isinstance(products, list) and count <= 4 else ""
    yield _tag(
        "p",
        f"{problem.get('description', '')} Products: {count}{listed}. "
        f"Periods: {problem['horizon']}. Episodes: {runs[0]['episodes']:,}, "
        f"from seed {runs[0]['evaluation_seed']}.",
    )
    others = [row for row in results.unproven if row.problem == name]
    yield from map(_table, [tables.detail_table(rows)] if rows else tables.unproven_tables(others))
    notices: dict[str, dict[str, None]] = {}
    for run in runs:
        if not run.get("reading"):  # or it is among the table's notes
            notices.setdefault(run["notice"], {})[run["policy"]] = None
    for notice, policies in notices.items():
        if notice:
            yield _tag("p", f"{', '.join(policies)}: {notice}", 'class="note"')
    if close := [row.policy for row in rows if _is_within_error(row)]:
        yield _tag("p", f"{', '.join(close)}: {_WITHIN_ERROR}", 'class="note"')
    if any(row.policy in styles for row in rows):
        yield _image(figures.problem_figure(rows, styles), f"Learning and regret on {name}")
    mapped = by_cell(run for run in runs if (name, run["policy"], run["seed"]) in results.maps)
    for i, ((_, policy), cell) in enumerate(mapped.items()):
        seed = sorted(cell, key=lambda run: run["regret"]["mean"])[len(cell) // 2]["seed"]
        title = f"{policy} (seed {seed}) beside the optimal policy"
        picture = _image(figures.map_figure(results.maps[name, policy, seed], policy), title)
        yield f"<details{'' if i else ' open'}>{_tag('summary', title)}{picture}</details>"


def _is_within_error(row: Row) -> bool:
    return row.policy != OPTIMAL and row.median_gap * abs(row.optimal_value) < row.solver_error


def _provenance(runs: Sequence[Run]) -> list[Table]:
    """Return tables of the settings, hardware and versions that the runs had."""
    settings: dict[tuple[str, str], dict[str, None]] = {}
    for run in runs:
        if run["settings"]:
            text = ", ".join(f"{name}={value}" for name, value in run["settings"].items())
            settings.setdefault((run["policy"], text), {})[run["problem"]] = None
    lines = [[policy, ", ".join(names), text] for (policy, text), names in sorted(settings.items())]
    machines = {
        (run["hardware"], ", ".join(f"{name} {v}" for name, v in run["versions"].items()))
        for run in runs
    }
    both = [
        Table("Settings", ["agent", "problems", "settings"], lines, left=3),
        Table("Machines", ["hardware", "versions"], [list(m) for m in sorted(machines)], left=2),
    ]
    return [table for table in both if table.rows]


def _table(table: Table) -> str:
    def line(tag: str, cells: list[str]) -> str:
        kinds = ['class="left"' if i < table.left else "" for i in range(len(cells))]
        return f"<tr>{''.join(map(_tag, [tag] * len(cells), cells, kinds))}</tr>\n"

    notes = "".join(_tag("p", f"Note on {note}", 'class="note"') for note in table.notes)
    head, body = line("th", table.header), "".join(line("td", row) for row in table.lines)
    return (
        f'<figure>{_tag("figcaption", table.caption)}<div class="scroll"><table>\n'
        f"<thead>{head}</thead><tbody>\n{body}</tbody></table></div>{notes}</figure>"
    )


def _image(figure: Figure, description: str) -> str:
    data, width = base64.b64encode(figures.png(figure)).decode(), 100 * figure.get_figwidth()
    return (
        f'<img alt="{escape(description)}" width="{width:.0f}" src="data:image/png;base64,{data}">'
    )


def _list(items: Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{' ' if attributes else ''}{attributes}>{escape(text)}</{name}>"
