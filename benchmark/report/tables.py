"""The report's tables. Each is plain text, built once for the terminal, Markdown and the page."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from subst_env.benchmark.report.summary import Overall, Row, policy_order
from subst_env.benchmark.running.jobs import agent_of
from subst_env.io.files import spreadsheet_text
from subst_env.solvers.policies.tuning import BASE_STOCK
from subst_env.solvers.scoring.estimate import Estimate, money

NOTHING = "-"
_ENDINGS = {"mean": "", "low": "_low", "high": "_high"}
_SMALLEST = 5e-8
"""A gap below this is rounding, and is written as zero."""


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first `left` columns hold words, the rest numbers."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    left: int = 1


def percent(fraction: float) -> str:
    """Format a gap with three digits from 1% up, and with two below."""
    if abs(fraction) < _SMALLEST:
        return "0%"
    digits = (2 if abs(fraction) >= 0.01 else 1) - math.floor(math.log10(abs(100 * fraction)))
    return f"{fraction:,.{min(max(digits, 0), 5)}%}"


def gap_tables(rows: Sequence[Row]) -> list[Table]:
    """Return the median gaps: a grid for exact ones, and a list for those against a bound."""
    exact = [row for row in without_variants(rows) if not row.at_most]
    policies = sorted({row.policy for row in exact}, key=policy_order)
    counts = sorted({row.seeds for row in exact if row.seeds})
    cells = {
        (row.problem, row.policy): percent(row.median_gap)
        + (f" (n={row.seeds})" if row.seeds and row.seeds < counts[-1] else "")
        for row in exact
    }
    over = f", median of {_plural(counts[-1], 'seed')}" if counts else ""
    grid = Table(
        f"Gap to the optimum{over}",
        ["problem", "optimal value", *policies],
        [
            [problem, money(value), *(cells.get((problem, name), NOTHING) for name in policies)]
            for problem, value in {row.problem: row.optimal_value for row in exact}.items()
        ],
    )
    bounded = Table(
        "Median gap to an upper bound, and mean profit against the solver's policy",
        ["problem", "policy", "seeds", "upper bound", "gap", "versus the solver [95%]"],
        [
            [
                *(row.problem, row.policy, _seeds(row), money(row.optimal_value)),
                _limit(row) + percent(row.median_gap),
                str(row.versus_solver),
            ]
            for row in rows
            if row.at_most
        ],
        left=2,
    )
    return [table for table in (grid, bounded) if table.rows]


def variant_tables(rows: Sequence[Row]) -> list[Table]:
    """Return each agent with changed settings beside the plain one, if both ran."""
    plain = {(row.problem, row.policy) for row in rows}
    studied = plain & {(row.problem, agent_of(row.policy)) for row in rows if _is_variant(row)}
    lines = [
        [
            *(row.problem, row.policy, _seeds(row), _limit(row) + percent(row.median_gap)),
            f"{percent(row.best_gap)} to {percent(row.worst_gap)}",
        ]
        for row in rows
        if (row.problem, agent_of(row.policy)) in studied
    ]
    header = ["problem", "agent", "seeds", "median gap", "range over seeds"]
    return [Table("Changed settings against the defaults", header, lines, left=2)] if lines else []


def overall_tables(means: Sequence[Overall]) -> list[Table]:
    """Return the interquartile means, in a table for each set of problems."""
    return [
        Table(
            f"Interquartile mean gap over {', '.join(problems)}",
            ["policy", "gap", "95% interval"],
            [
                [each.policy, _limit(each) + percent(each.gap), _between(each.low, each.high)]
                for each in group
            ],
        )
        for problems, group in groupby(means, lambda each: each.problems)
    ]


def detail_table(rows: Sequence[Row]) -> Table:
    """Return all that is known of each policy on one problem."""
    first = rows[0]
    columns: dict[str, Any] = {
        "policy": lambda row: row.policy,
        "seeds": _seeds,
        "median gap": lambda row: _limit(row) + percent(row.median_gap),
        "mean gap [95%]": lambda row: _limit(row) + _interval(row.gap),
        "base stock's regret removed": _removed,
        "pricing regret": lambda row: _regret(row.pricing_regret, row),
        "ordering regret": lambda row: _regret(row.ordering_regret, row),
        "versus the solver [95%]": lambda row: _optional(str, row.versus_solver),
        "steps": lambda row: _optional("{:,}".format, row.steps),
        "training CPU": lambda row: _optional("{:,.0f} s".format, row.training_seconds),
    }
    texts = {name: [cell(row) for row in rows] for name, cell in columns.items()}
    texts = {name: column for name, column in texts.items() if set(column) != {NOTHING}}
    value = money(first.optimal_value)
    caption = f"Optimal value {value} ± {first.solver_error:.2g}"
    return Table(
        f"Upper bound on the optimal value: {value}" if first.at_most else caption,
        list(texts),
        [list(line) for line in zip(*texts.values(), strict=True)],
    )


def markdown(table: Table) -> str:
    """Return a table as Markdown, in which users' text is never markup."""
    rule = ["---" if i < table.left else "---:" for i in range(len(table.header))]
    lines = [map(markdown_text, table.header), rule, *(map(markdown_text, r) for r in table.rows)]
    body = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    return f"**{markdown_text(table.caption)}**\n\n{body}"


def markdown_text(text: str) -> str:
    """Return text on one line, with whatever could start markup escaped."""
    return re.sub(r"[\\`*_<>|&~$]|(?<=\])\(", r"\\\g<0>", " ".join(text.split()))


def csv_text(records: Iterable[dict[str, Any]], estimates: Sequence[str]) -> str:
    """Return records as CSV, with three columns for each of the fields named in `estimates`."""
    lines = []
    for record in records:
        line: dict[str, Any] = {}
        for key, value in record.items():
            if key in estimates:
                line |= {key + end: value and value[part] for part, end in _ENDINGS.items()}
            else:
                line[key] = spreadsheet_text(value) if isinstance(value, str) else value
        lines.append(line)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(lines[0]) if lines else [])
    writer.writeheader()
    writer.writerows(lines)
    return "\ufeff" + text.getvalue()  # without the mark, Excel misreads names outside ASCII


def without_variants(rows: Sequence[Row]) -> list[Row]:
    """Leave out each agent with changed settings that also ran on that problem without them."""
    plain = {(row.problem, row.policy) for row in rows}
    return [r for r in rows if not _is_variant(r) or (r.problem, agent_of(r.policy)) not in plain]


def _is_variant(row: Row) -> bool:
    return row.policy != agent_of(row.policy)


def _regret(amount: float | None, row: Row) -> str:
    if amount is None:
        return NOTHING
    if amount < _SMALLEST * abs(row.optimal_value):
        return "0"
    return money(amount) if amount >= 1 else f"{amount:#.2g}"


def _removed(row: Row) -> str:
    if row.removed is None or row.policy == BASE_STOCK:
        return NOTHING
    limit = "" if not row.at_most else "at least " if row.removed >= 0 else "at most "
    if row.removed > 0.99:  # rounded down, so that only the optimum removes it all
        return f"{limit}{math.floor(1e4 * row.removed + 1e-3) / 1e4:.2%}"
    return f"{limit}{row.removed:z,.1%}"


def _limit(row: Row | Overall) -> str:
    return "at most " if row.at_most else ""


def _seeds(row: Row) -> str:
    return _optional(str, row.seeds)


def _optional(text: Any, value: Any) -> str:
    return NOTHING if value is None else text(value)


def _interval(gap: Estimate) -> str:
    return f"{percent(gap.mean)} {_between(gap.low, gap.high)}"


def _between(low: float | None, high: float | None) -> str:
    return NOTHING if low is None or high is None else f"[{percent(low)}, {percent(high)}]"


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
