"""Trend, season, weekday and one shift in level: the terms that the data allow and support.

A term is kept if it improves the fit of the periods' totals by more than chance would one time in
200. Slow terms must do better by as much as the residuals persist, so that a wandering level does
not pass for a trend.
"""

from collections.abc import Collection, Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy import special

from subst_env.arrays import Floats, Index
from subst_env.errors import InputError, one_of
from subst_env.fitting.reading.timeline import YEAR, Clock

PARTS = {
    "trend": "12 periods",
    "season": "a year of days, weeks, months or quarters",
    "weekday": "three weeks of days",
}
"""Each with the sales that it needs."""
_CHANCE = 0.005
_LEAST_PERIODS = 12
_DAMPED = 0.2
"""Past the sales a trend fades, and in all adds this part of what it added during them."""
_STEEP = np.log(2) / 2
"""The slope of a trend that doubles or halves the market during the sales."""
_SHIFT_HURDLE, _LEAST_SHIFT, _SHIFT_PERIODS = 12, 0.15, 6
"""A shift is the best of many dates, so it must clear this much more than another term (about the
0.1% point of the largest F), move the level by this logarithm, and have these periods each side."""
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")

Terms = tuple[str, ...]


def parts_wanted(calendar: str | Sequence[str]) -> tuple[str, ...] | None:
    """Return the parts that an option names, or None for "auto"."""
    names = [x.strip() for x in calendar.split(",")] if isinstance(calendar, str) else [*calendar]
    if names in (["auto"], ["none"]):
        return None if names == ["auto"] else ()
    return tuple(one_of("--calendar", name, PARTS) for name in names)


def part_of(term: str) -> str:
    """Return which of `PARTS` a term belongs to, or "shift" for one such as "shift 52"."""
    if term.startswith("shift"):
        return "shift"
    return {"trend": "trend", "bend": "trend", "weekday": "weekday"}.get(term, "season")


class Calendar:
    """Some terms, as columns that are centred and orthonormal over the periods fitted."""

    def __init__(self, clock: Clock, steps: Index, terms: Terms) -> None:
        self.clock, self.steps, self.terms = clock, steps, terms
        raw = self._raw(steps)
        self._centre = raw.mean(0)
        raw -= self._centre
        values, vectors = np.linalg.eigh(raw.T @ raw / len(steps))
        self._basis = vectors[:, values > 1e-4] / np.sqrt(values[values > 1e-4])
        self.columns = raw @ self._basis

    def at(self, steps: Index, part: str | None = None) -> Floats:
        """Return the columns at other steps, for all terms or for those of one part."""
        sizes = [self.term(steps[:1], term).shape[1] for term in self.terms]
        used = np.repeat([part in (None, part_of(term)) for term in self.terms], sizes)
        return (self._raw(steps) - self._centre) * used @ self._basis

    def _raw(self, steps: Index) -> Floats:
        return np.hstack([np.zeros((len(steps), 0)), *(self.term(steps, t) for t in self.terms)])

    def term(self, steps: Index, term: str) -> Floats:
        """Return a term's own columns. A number names a wave with that many peaks a year."""
        clock, first, last = self.clock, self.steps[0], self.steps[-1]
        if term in ("trend", "bend"):
            time = 2 * (steps - first) / max(last - first, 1) - 1
            inside, beyond = np.minimum(time, 1), np.maximum(time - 1, 0)
            damped = inside - 2 * _DAMPED * np.expm1(-beyond / (2 * _DAMPED))
            return (damped if term == "trend" else inside**2)[:, None]
        if part_of(term) == "shift":
            return (steps >= int(term.split()[1]))[:, None].astype(float)
        if term == "weekday":
            return np.eye(7)[clock.weekdays(steps)]
        if term == "months":
            return np.eye(12)[(clock.years(steps) % 1 * 12).astype(int)]
        if term == "days":
            return 10 * np.log((clock.dates(steps + 1) - clock.dates(steps)).astype(float))[:, None]
        angle = 2 * np.pi * int(term) * clock.years(steps)
        return np.column_stack([np.sin(angle), np.cos(angle)])

    def describe(self, gamma: Floats) -> dict[str, str]:
        """Return each part's effect on the market, in words."""
        clock, steps, words = self.clock, self.steps, {}
        for part in dict.fromkeys(map(part_of, self.terms)):
            if part in ("trend", "shift"):
                effect, when = self.at(steps, part) @ gamma, "from the first period to the last"
                if part == "shift":
                    when = f"for the last {np.isclose(effect, effect[-1]).sum():,} periods"
                words[part] = f"{np.expm1(effect[-1] - effect[0]):+.1%} {when}"
                continue
            some = steps[-round(YEAR / (clock.days or 1)) :]
            effect = self.at(some, part) @ gamma
            places = [effect.argmin(), effect.argmax()]
            low, high = np.exp(effect[places]) / np.exp(effect).mean() - 1
            names = ["", ""]
            if clock.start is not None and part == "weekday":
                names = [f" on {_WEEKDAYS[day]}" for day in clock.weekdays(some[places])]
            elif clock.start is not None:
                names = [f" in {_MONTHS[int(y % 1 * 12)]}" for y in clock.years(some[places])]
            words[part] = f"from {low:+.0%}{names[0]} to {high:+.0%}{names[1]}"
        return words


class Candidates:
    """The terms that some periods allow. A `wanted` part that they do not allow is refused."""

    def __init__(self, clock: Clock, steps: Index, wanted: Collection[str] | None) -> None:
        self.calendar = partial(Calendar, clock, steps)
        periods, days = len(steps), clock.days
        years = (steps[-1] - steps[0] + 1) * (days or 0) / YEAR
        forms: dict[str, list[Terms]] = {part: [] for part in PARTS}
        self.long = not days or years > 0.94
        """Whether the periods span more than a season, so that only a steep trend may bend."""
        if periods >= _LEAST_PERIODS:
            forms["trend"] = [("trend",)]
        # Part of a season is a bend too, so between one year and two they cannot be told apart.
        if not 0.94 < years < 1.5 and periods >= 2 * _LEAST_PERIODS:
            forms["trend"].append(("trend", "bend"))
        if days and days < 100 and years > 0.94 and periods >= _LEAST_PERIODS:
            most = min(6 if years > 1.9 else 2, round(YEAR / days) // 2, max(periods // 12, 1))
            forms["season"] = [tuple(map(str, range(1, n + 1))) for n in range(1, most + 1)]
            if clock.start is not None and days < 32 and years > 1.9:
                forms["season"].append(("months",))
                forms["season"] += [("days",), ("days", "1")] * clock.monthly
        if (clock.unit, clock.count) == ("day", 1) and periods >= 21:
            forms["weekday"] = [("weekday",)]
        for part in [part for part in wanted or () if not forms[part]]:
            raise InputError(f"--calendar {part} needs {PARTS[part]}. Leave it out.")
        self.forms = {
            part: [(), *each] if wanted is None else each if part in wanted else [()]
            for part, each in forms.items()
        }
        """For each part, its forms from the plainest on. The empty form leaves the part out."""

    @property
    def wide(self) -> Terms:
        """Terms that stand in for all that are allowed, for a first fit."""
        waves = [form for form in self.forms["season"] if form[:1] == ("1",)][:3]
        trend = self.forms["trend"][-1][: 1 if self.long else None]
        return (*trend, *(waves[-1] if waves else ()), *self.forms["weekday"][-1])


def choose_terms(
    candidates: Candidates,
    response: Floats,
    weight: Floats,
    prices: Floats | None = None,
    among: Terms | None = None,
) -> Terms:
    """Return the terms that the data support.

    Args:
        candidates: The forms to choose among.
        response: The logarithm of each period's market, as its sales show it.
        weight: Each period's precision, up to a factor.
        prices: How the response moves with an error of one standard error in the price effect.
            Terms that such an error could explain are not kept on its account.
        among: Terms that were chosen on another scale, of which some or all are to be kept.
    """
    options = [sum(forms, ()) for forms in product(*candidates.forms.values())]
    options = [terms for terms in options if among is None or set(terms) <= set(among)]
    shift = next((term for term in among or () if part_of(term) == "shift"), "")
    if len(options) == 1 and not shift:
        return options[0]
    used = np.flatnonzero(weight > 0)
    calendar, root = candidates.calendar(()), np.sqrt(weight[used] / weight[used].mean())
    steps = calendar.steps[used]
    if among is None and () in options and len(used) >= 4 * _SHIFT_PERIODS:
        others = candidates.calendar(tuple(t for t in candidates.wide if t != "bend")).columns[used]
        shift = f"shift {steps[_likeliest_shift(others, response[used], root)]}"
    options += [(*terms, shift) for terms in options if shift]
    blocks = {term: calendar.term(steps, term) for term in {t for o in options for t in o}}
    ends = np.cumsum([2, *(block.shape[1] for block in blocks.values())])
    places = {term: np.arange(ends[i], ends[i + 1]) for i, term in enumerate(blocks)}
    priced = np.zeros(len(used)) if prices is None else prices[used]
    design = np.column_stack([priced, np.ones(len(used)), *blocks.values()]) * root[:, None]
    target = (response[used] - np.average(response[used], weights=root**2)) * root
    gram, moment = design.T @ design, design.T @ target

    def regress(terms: Terms, variance: float) -> tuple[float, int, Floats]:
        """Return the sum of squares, the terms' rank and the coefficients."""
        which = np.concatenate([np.arange(0 if variance else 1, 2), *(places[t] for t in terms)])
        matrix, coefficients = gram[np.ix_(which, which)], np.zeros(len(gram))
        matrix[0, 0] += variance
        coefficients[which], _, rank, _ = np.linalg.lstsq(matrix, moment[which], rcond=1e-10)
        misfit = max(target @ target - coefficients @ moment, 0)
        return misfit, rank - 1 - bool(variance), coefficients

    def is_material(terms: Terms) -> bool:
        """Rule out a small shift, and a bend that a level which only wanders would give."""
        size = np.abs(plain[terms][2])
        wanders = candidates.long and "bend" in terms and size[places["trend"][0]] <= _STEEP
        return not wanders and (shift not in terms or size[places[shift][0]] > _LEAST_SHIFT)

    plain = {terms: regress(terms, 0) for terms in options}
    identified = [terms for terms in options if plain[terms][1] < 0.6 * len(used)] or options[:1]
    identified = list(filter(is_material, identified))
    freedom = {terms: max(len(used) - plain[terms][1] - 1, 1) for terms in identified}
    best = min(identified, key=lambda terms: plain[terms][0] / freedom[terms])
    variance = max(plain[best][0] / freedom[best], 1e-12)
    left = target - design @ plain[best][2]
    persistence = np.clip(left[1:] @ left[:-1] / max(left @ left, 1e-300), 0, 0.95)

    def hurdle(rank: int) -> float:
        return rank * special.fdtri(rank, freedom[best], 1 - _CHANCE) if rank > 0 else 0.0

    def score(terms: Terms) -> float:
        misfit, rank, _ = regress(terms, variance)
        # Days that are always closed have no effect to fit.
        weekday = blocks["weekday"].any(0).sum() - 1 if "weekday" in terms else 0
        trend = len({"trend", "bend", shift} & set(terms))
        season = rank - weekday - trend
        slow = trend * hurdle(1) + hurdle(season) + max(season - 2, 0)
        slow += _SHIFT_HURDLE * (shift in terms)
        return misfit / variance + hurdle(weekday) + slow * (1 + persistence) / (1 - persistence)

    return min(identified, key=score)


def _likeliest_shift(columns: Floats, response: Floats, root: Floats) -> int:
    """Return the period from which a shift in level explains most of what the columns leave."""
    basis = np.linalg.qr(np.column_stack([root, columns * root[:, None]]))[0]
    left = response * root - basis @ (basis.T @ (response * root))
    total, size, shared = (
        np.cumsum(each[::-1], axis=0)[::-1]
        for each in (left * root, root**2, basis * root[:, None])
    )
    gain = total**2 / (size - (shared**2).sum(1)).clip(1e-9)
    return _SHIFT_PERIODS + int(gain[_SHIFT_PERIODS : 1 - _SHIFT_PERIODS].argmax())


def terms_of_series(
    clock: Clock, steps: Index, values: Floats, wanted: Collection[str] | None
) -> Terms:
    """Return the terms that one series supports."""
    logs = np.log(values.clip(0.1 * values.mean()))  # A period without a sale has no logarithm.
    return choose_terms(Candidates(clock, steps, wanted), logs, np.ones(len(values)))


def fit_series(
    clock: Clock, steps: Index, values: Floats, terms: Terms, base: Floats | float = 1.0
) -> tuple[Calendar, float, Floats]:
    """Fit values = base * size * exp(calendar @ gamma). Return the calendar, the size and gamma."""
    calendar = Calendar(clock, steps, terms)
    design = np.column_stack([np.ones(len(values)), calendar.columns])
    point = np.append(np.log(np.mean(values / base)), np.zeros(design.shape[1] - 1))
    for _ in range(20):
        mean = base * np.exp(design @ point)
        information = design.T @ (design * mean[:, None])
        point += np.linalg.lstsq(information, design.T @ (values - mean), None)[0].clip(-1, 1)
    return calendar, float(np.exp(point[0])), point[1:]
