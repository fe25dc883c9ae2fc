"""The report's tables. Each is plain text, built once for the terminal, Markdown and the page."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from subst_env.benchmark.report.formats import SMALLEST, Table, percent
from subst_env.benchmark.report.summary import (
    Overall,
    Row,
    Unproven,
    effort,
    policy_order,
    with_best_rule,
)
from subst_env.benchmark.running.jobs import agent_of
from subst_env.benchmark.running.plan import NO_TRACK, TRIALLED_ON
from subst_env.families.suites import published
from subst_env.solvers.policies.tuning import BASE_STOCK
from subst_env.solvers.scoring.estimate import Estimate, money

NOTHING = "-"
_EFFORT = "steps", "training CPU"
_MOST_NAMED = 5
_MARKS = {"*": "settings were tuned on", "†": "a trial that led to changes was run on"}
_WITHOUT_GAP = {
    True: (
        "No gap is proven: profit against the solver's reference policy, on shared episodes",
        "better by [95%]",
    ),
    False: ("The optimal value is about zero, so there is no gap: regret in money", "regret [95%]"),
}


def headline_tables(rows: Sequence[Row], others: Sequence[Unproven] = ()) -> list[Table]:
    """Return the tables that every kind of report opens with."""
    gaps = gap_tables(rows) + unproven_tables(others)
    return gaps + _waste_tables([*with_best_rule(rows), *others]) + variant_tables(rows)


def _waste_tables(rows: Sequence[Row | Unproven]) -> list[Table]:
    """Return problems by policies, for the problems whose stock expires."""
    cells = {
        (row.problem, row.policy): " / ".join(
            _optional("{:.1%}".format, rate) for rate in (row.wasted, row.served)
        )
        for row in rows
        if row.served is not None
    }
    policies = sorted({policy for _, policy in cells}, key=policy_order)
    lines = [
        [problem, *(cells.get((problem, policy), NOTHING) for policy in policies)]
        for problem in dict.fromkeys(problem for problem, _ in cells)
    ]
    caption = "Units wasted / demand served, mean over seeds"
    return [Table(caption, ["problem", *policies], lines)] if lines else []


def gap_tables(rows: Sequence[Row]) -> list[Table]:
    """Return the median gaps: a grid for each group of exact ones, and a list of bounds."""
    exact = [row for row in with_best_rule(without_variants(rows)) if not row.at_most]
    groups = dict.fromkeys(row.group for row in exact)
    grids = [_grid([row for row in exact if row.group == group]) for group in groups]
    bounds = [row for row in rows if row.at_most]
    bounded = Table(
        "Median gap to an upper bound, and mean profit against the solver's policy"
        + marks_note(bounds),
        [
            "problem",
            "policy",
            "track",
            "seeds",
            *_EFFORT,
            "upper bound",
            "gap",
            "versus the solver [95%]",
        ],
        [
            [
                *(row.problem, row.policy, track(row), _seeds(row), *effort_text(row)),
                *(money(row.optimal_value), _limit(row) + _gap(row), str(row.versus_solver)),
            ]
            for row in bounds
        ],
        left=3,
        notes=_notes(bounds),
    )
    return grids + [bounded] * bool(bounds)


def _grid(rows: Sequence[Row]) -> Table:
    """Return problems by policies, each track's side by side, and under them what training took."""
    policies = sorted({row.policy: row for row in rows}.values(), key=_column_order)
    counts, group = sorted({row.seeds for row in rows if row.seeds}), rows[0].group
    cells = {
        (row.problem, row.policy): _gap(row)
        + (f" (n={row.seeds})" if row.seeds and row.seeds < counts[-1] else "")
        for row in rows
    }
    values = {row.problem: row.optimal_value for row in rows}
    first = {"optimal value": [money(value) for value in values.values()]}
    if group and (known := {name: published()[name] for name in values.keys() & published()}):
        what, sign = ("cost", -1) if "cost" in known[min(known)] else ("profit", 1)
        first = {f"optimal {what}": [f"{sign * value:.4f}" for value in values.values()]}
        first["published"] = [known[name]["text"] if name in known else NOTHING for name in values]
    lines = [
        [problem, *optima, *(cells.get((problem, each.policy), NOTHING) for each in policies)]
        for problem, *optima in zip(values, *first.values(), strict=True)
    ]
    columns = [(track(each), *_median_effort(rows, each.policy)) for each in policies]
    facts = zip(("track", *_EFFORT), zip(*columns, strict=True), strict=True)
    over = f", median of {_plural(counts[-1], 'seed')}" if counts else ""
    return Table(
        f"Gap to the optimum{f' on {group}' * bool(group)}{over}{marks_note(rows)}",
        ["problem", *first, *(each.policy for each in policies)],
        lines,
        footer=[[name, *[""] * len(first), *line] for name, line in facts if counts],
        notes=_notes(rows),
    )


def unproven_tables(rows: Sequence[Unproven]) -> list[Table]:
    """Return each policy beside the reference one, and its regret where the optimum is zero."""
    tables = []
    for is_reference, (caption, column) in _WITHOUT_GAP.items():
        own = [row for row in rows if (row.method == "reference") == is_reference]
        lines = [
            [
                *(row.problem, row.policy, track(row), _seeds(row), money(row.value.mean)),
                *(_in_place_of_gap(row), *effort_text(row)),
            ]
            for row in own
        ]
        header = ["problem", "policy", "track", "seeds", "value", column, *_EFFORT]
        tables += [Table(caption, header, lines, left=3, notes=_notes(own))] if own else []
    return tables


def _in_place_of_gap(row: Unproven) -> str:
    if row.method != "reference":
        return "at most " * (row.method == "bound") + str(row.versus_reference.mapped(-1))
    if abs(row.reference_value) <= (row.value.high - row.value.low) / 2:
        return str(row.versus_reference)  # no percentage of about zero
    return row.versus_reference.mapped(1 / abs(row.reference_value)).percent()


def variant_tables(rows: Sequence[Row]) -> list[Table]:
    """Return each agent with changed settings beside the plain one, if both ran."""
    plain = {(row.problem, row.policy) for row in rows}
    studied = plain & {(row.problem, agent_of(row.policy)) for row in rows if _is_variant(row)}
    rows = [row for row in rows if (row.problem, agent_of(row.policy)) in studied]
    lines = [
        [
            *(row.problem, row.policy, track(row), _seeds(row), _limit(row) + _gap(row)),
            *(f"{percent(row.best_gap)} to {percent(row.worst_gap)}", *effort_text(row)),
        ]
        for row in rows
    ]
    header = ["problem", "agent", "track", "seeds", "median gap", "range over seeds", *_EFFORT]
    caption = "Changed settings against the defaults" + marks_note(rows)
    return [Table(caption, header, lines, left=3, notes=_notes(rows))] if lines else []


def overall_tables(means: Sequence[Overall]) -> list[Table]:
    """Return the interquartile means, in a table for each set of problems."""
    tables = []
    for problems, group in groupby(means, lambda each: each.problems):
        listed = sorted(group, key=_column_order)
        named = listed[0].group and len(problems) > _MOST_NAMED
        over = f"{len(problems)} problems of {listed[0].group}" if named else ", ".join(problems)
        lines = [
            [
                *(each.policy + mark(each), track(each), _limit(each) + percent(each.gap)),
                *(_between(each.low, each.high), percent(each.median), percent(each.worst)),
                *effort_text(each),
            ]
            for each in listed
        ]
        header = ["policy", "track", "gap", "95% interval", "median", "worst", *_EFFORT]
        note = marks_note(listed).replace("this problem", "these")
        tables.append(
            Table(
                f"Interquartile mean gap over {over}{note}", header, lines, 2, notes=_notes(listed)
            )
        )
    return tables


def training_tables(rows: Sequence[Row]) -> list[Table]:
    """Return how each agent was trained, on a line for the problems where that was the same."""
    alike: dict[tuple[str, ...], list[Row]] = {}
    for row in sorted((row for row in rows if row.seeds), key=_column_order):
        facts = (fact or "not stated" for fact in (row.track, row.encoding, row.reward, row.tuning))
        alike.setdefault((row.policy + " (published)" * row.published, *facts), []).append(row)
    lines = [
        [name, _named(own), *facts, *_median_effort(own, own[0].policy)]
        for (name, *facts), own in alike.items()
    ]
    header = ["agent", "problems", "track", "encoding", "reward", "settings", *_EFFORT]
    return [Table("How each agent was trained (median effort)", header, lines, 6)] if lines else []


def _named(rows: Sequence[Row]) -> str:
    if len(rows) <= _MOST_NAMED:
        return ", ".join(row.problem for row in rows)
    return ", ".join(
        f"{n} of {group or 'yours'}" for group, n in Counter(r.group for r in rows).items()
    )


def detail_table(rows: Sequence[Row]) -> Table:
    """Return all that is known of each policy on one problem."""
    first = rows[0]
    columns: dict[str, Any] = {
        "policy": lambda row: row.policy + " (published)" * row.published,
        "seeds": _seeds,
        "median gap": lambda row: _limit(row) + _gap(row),
        "mean gap [95%]": lambda row: _limit(row) + _interval(row.gap),
        "base stock's regret removed": _removed,
        "pricing regret": lambda row: _regret(row.pricing_regret, row),
        "ordering regret": lambda row: _regret(row.ordering_regret, row),
        "versus the solver [95%]": lambda row: _optional(str, row.versus_solver),
        "track": track,
        "steps": lambda row: effort_text(row)[0],
        "training CPU": lambda row: effort_text(row)[1],
    }
    texts = {name: [cell(row) for row in rows] for name, cell in columns.items()}
    texts = {name: column for name, column in texts.items() if set(column) != {NOTHING}}
    value = money(first.optimal_value)
    caption = f"Optimal value {value} ± {first.solver_error:.2g}"
    return Table(
        f"Upper bound on the optimal value: {value}"
        if first.at_most
        else caption + marks_note(rows),
        list(texts),
        [list(line) for line in zip(*texts.values(), strict=True)],
        notes=_notes(rows),
    )


def track(row: Row | Unproven | Overall) -> str:
    """Return an agent's track in words."""
    return row.track or (NOTHING if row.training_seconds is None else NO_TRACK)


def effort_text(row: Row | Unproven | Overall) -> tuple[str, str]:
    """Return the environment steps and the CPU time of training."""
    return _optional("{:,}".format, row.steps), _optional("{:,.0f} s".format, row.training_seconds)


def legend(rows: Sequence[Row], policy: str) -> str:
    """Return what a picture says of a policy after its name: its track and its median effort."""
    own = next(row for row in rows if row.policy == policy)
    if own.training_seconds is None:
        return ""
    if own.published:
        return f" ({track(own)}, published)"
    steps, seconds = _median_effort(rows, policy)
    return f" ({track(own)}, {f'{steps} steps, ' * (steps != NOTHING)}{seconds})"


def _median_effort(rows: Sequence[Row], policy: str) -> tuple[str, str]:
    own = [row for row in rows if row.policy == policy]
    steps, seconds = effort(
        {"seed": r.seeds, "steps": r.steps, "seconds": r.training_seconds} for r in own
    )
    return effort_text(replace(own[0], steps=steps, training_seconds=seconds))


def _column_order(row: Row | Overall) -> tuple[Any, ...]:
    return row.training_seconds is not None, row.track or "~", policy_order(row.policy)


def _gap(row: Row) -> str:
    warnings = " (not settled)" * (not row.settled) + " (clipped)" * row.clipped
    return percent(row.median_gap) + mark(row) + warnings


def _notes(rows: Sequence[Row] | Sequence[Unproven] | Sequence[Overall]) -> list[str]:
    """Return each policy's note once, naming the problems unless it holds for all."""
    places: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row.note:
            places.setdefault((row.policy, row.note), []).append(getattr(row, "problem", ""))
    counts = Counter(row.policy for row in rows)
    return [
        policy + f" ({', '.join(names)})" * (len(names) < counts[policy]) + f": {note}"
        for (policy, note), names in places.items()
    ]


def marks_note(rows: Sequence[Row] | Sequence[Overall]) -> str:
    """Return, in brackets, the meaning of each `mark` that these rows have."""
    notes = [f"{m} {text} this problem" for m, text in _MARKS.items() if m in map(mark, rows)]
    return f" ({'; '.join(notes)})" * bool(notes)


def mark(row: Row | Overall) -> str:
    """Return the sign that an agent was tuned or trialled on a problem."""
    return "*" if row.tuned else "†" * (row.tuning == TRIALLED_ON)


def without_variants(rows: Sequence[Row]) -> list[Row]:
    """Leave out each agent with changed settings that also ran on that problem without them."""
    plain = {(row.problem, row.policy) for row in rows}
    return [r for r in rows if not _is_variant(r) or (r.problem, agent_of(r.policy)) not in plain]


def _is_variant(row: Row) -> bool:
    return row.policy != agent_of(row.policy)


def _regret(amount: float | None, row: Row) -> str:
    if amount is None:
        return NOTHING
    if amount < SMALLEST * abs(row.optimal_value):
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


def _seeds(row: Row | Unproven) -> str:
    return _optional(str, row.seeds)


def _optional(text: Any, value: Any) -> str:
    return NOTHING if value is None else text(value)


def _interval(gap: Estimate) -> str:
    return f"{percent(gap.mean)} {_between(gap.low, gap.high)}"


def _between(low: float | None, high: float | None) -> str:
    return NOTHING if low is None or high is None else f"[{percent(low)}, {percent(high)}]"


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
