"""Fitting mean demand to a panel: which controls it can hold, and how sure the price effect is."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import special

from subst_env.arrays import Floats
from subst_env.fitting.estimation.poisson.calendar import (
    Calendar,
    Candidates,
    choose_terms,
    part_of,
)
from subst_env.fitting.estimation.poisson.equations import (
    Cells,
    Jacobian,
    Point,
    by_period,
    by_product,
    logit,
    solve,
)
from subst_env.fitting.estimation.uncertainty import Coefficient, standard_error
from subst_env.fitting.sales.panel import Panel

SENSITIVITIES = ("one", "proportional", "each")
"""The forms of the price effect: one for each unit of money, one for each per cent of a product's
usual price, or each product's own."""
_LEAST_OWN = 0.1
"""A product's own sensitivity is at least this part of the shared one, so that it is positive."""
_SAME = 0.998
"""A column of which others explain this much adds nothing to them."""
_BLURRED = 0.25
_FEW, _MANY = 5, 30
"""Units in a period: too few for a logarithm, and so many that chance is not their main noise."""
_LUMPY = 0.1
"""Sales are lumpy if this part of the periods sell under 1/e of their fit."""
_MANY_STORES = 10


@dataclass(frozen=True, eq=False)
class Model:
    """A solution of the equations."""

    point: Point
    calendar: Calendar
    inseparable: tuple[str, ...] = ()
    """Controls that are left out because they move exactly with the price."""
    redundant: tuple[str, ...] = ()
    """Controls that are left out because the others, or the calendar, already hold them."""
    wide: Coefficient | None = None
    """The price sensitivity with every part of the calendar held fixed, kept or not."""
    own_error: Floats | None = None
    """The standard error of each product's sensitivity, if each has its own."""

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.point)

    @cached_property
    def influence(self) -> tuple[Floats, Floats, Floats]:
        """As `Jacobian.influence`, with each period raised for the pull it has on its own fit."""
        periods, stores, own = self.jacobian.influence()
        weight, x = self.point.residuals[1], self.point.cells.x
        pulls = [by_period(weight * each * each).sum(0) for each in x]
        leverage = sum(pull / max(pull.sum(), 1e-300) for pull in pulls)
        return periods / (1 - np.clip(leverage, 0, 0.5))[:, None], stores, own

    def error_of(self, influence: Floats) -> Floats:
        """Return the standard error of what has this influence from each period."""
        return standard_error(influence, 1 + len(self.point.gamma) / 2, cautious=True)

    @cached_property
    def effects(self) -> Coefficient:
        """The price sensitivity, then each control's effect on utility."""
        periods, stores, _ = self.influence
        scales, count = self.point.cells.scales, len(self.point.theta)
        error = self.error_of(periods[:, :count])
        if len(stores) >= _MANY_STORES:  # A store's errors may also persist for long.
            error = np.maximum(error, np.sqrt((stores[:, :count] ** 2).sum(0)))
        return Coefficient(self.point.theta / scales, error / scales)

    @property
    def sensitivity(self) -> Coefficient:
        return Coefficient(self.effects.value[0], self.effects.standard_error[0])

    @property
    def sensitivities(self) -> Coefficient:
        """Each product's price sensitivity."""
        weights, shared = self.point.cells.weights, self.sensitivity
        error = shared.standard_error * weights
        own = error if self.own_error is None else np.maximum(error, self.own_error)
        return Coefficient(shared.value * weights, own)

    @cached_property
    def alone(self) -> tuple[Floats, Floats]:
        """Each product's sensitivity after one Newton step of its own, and its error."""
        cells, (residual, weight, _, _) = self.point.cells, self.point.residuals
        usual = by_product(weight * cells.x[0]) / by_product(weight).clip(1e-300)
        x = cells.x[0] - usual[:, None]
        pull = (weight * (1 - self.point.shares) * x * x).sum(0)
        variation, score = pull.sum(0).clip(1e-300), (x * residual).sum(0)
        # A product whose price never moved has no effect of its own.
        moved = variation > 1e-9 * variation.sum()
        step, scale = score.sum(0) / variation * moved, cells.weights / cells.scales[0]
        error = standard_error((score - step * pull) / variation * moved, 2, cautious=True)
        error = np.where(moved, (error * scale).clip(1e-12), np.inf)
        return (self.point.theta[0] + step) * scale, error

    @property
    def products_differ(self) -> bool:
        """Whether the products' own sensitivities differ by more than one time in 10,000."""
        if not self.point.cells.priced:
            return False
        own, error = self.alone
        misfit = (((own - self.sensitivities.value) / error) ** 2).sum()
        return len(own) > 1 and bool(special.chdtrc(np.isfinite(error).sum(), misfit) < 1e-4)

    def forecast(self, panel: Panel) -> Floats:
        """Return the mean demand of other periods, with NaN for what was never sold before."""
        cells = self.point.cells
        names = [control.name for control in cells.panel.controls]
        raw = [-panel.prices * cells.weights]
        raw += [control.values for control in panel.controls if control.name in names]
        utility = np.where(cells.sold, self.point.level, np.nan)[:, None]
        for x, centre, scale, theta in zip(
            raw, cells.centres, cells.scales, self.point.theta, strict=True
        ):
            utility = utility + theta / scale * (x - centre[:, None])
        market = panel.customers * np.exp(self.calendar.at(panel.steps) @ self.point.gamma)
        return logit(utility) * market[..., None]

    def rival(self) -> str | None:
        """Return the control, or part of the calendar, that explains most of the prices, if any."""
        cells, panel = self.point.cells, self.point.cells.panel
        shares = {
            repr(control.name): _explained(cells, cells.x[0], [x], np.zeros((len(panel.steps), 0)))
            for control, x in zip(panel.controls, cells.x[1:], strict=True)
        }
        terms = {*self.calendar.terms, *Candidates(panel.clock, panel.steps, None).wide}
        shares |= {f"the {part}": share for part, share in _by_part(cells, terms).items()}
        name = max(shares, key=shares.__getitem__, default=None)
        return name if name and shares[name] > 0.4 else None


def fit_model(
    panel: Panel, wanted: Collection[str] | None, form: str = "one", tolerance: float = 1e-6
) -> Model:
    """Fit with one of `SENSITIVITIES`."""
    weights = np.ones(panel.units.shape[2])
    if form != "one":
        usual = np.nansum(panel.prices, (0, 1)) / np.isfinite(panel.prices).sum((0, 1)).clip(1)
        weights = np.median(usual[usual > 0]) / np.where(usual > 0, usual, usual.max())
    model = _with_calendar(Cells(panel, weights), wanted, tolerance)
    return _with_own_sensitivities(model, tolerance) if form == "each" else model


def _with_own_sensitivities(model: Model, tolerance: float) -> Model:
    """Move each product's sensitivity from the shared one, as far as its own sales bear out.

    This is empirical Bayes: the products' spread about the shared value is the prior.
    """
    shared, size = model.sensitivities.value, model.sensitivity.value
    for _ in range(3 if size > 0 else 0):
        own, error = model.alone
        change, variance = own / shared - 1, ((error / shared) ** 2).clip(max=1e6)
        spread = max(np.average(change**2 - variance, weights=1 / (1 + variance) ** 2), 0.01)
        trust = spread / (spread + variance)
        weights = shared / size * (1 + trust * change).clip(_LEAST_OWN)
        cells = Cells(model.point.cells.panel, weights)
        theta = np.append(size * cells.scales[0], model.point.theta[1:])
        point = solve(replace(model.point, cells=cells, theta=theta), tolerance)
        model = replace(model, point=point, own_error=shared * np.sqrt(trust * variance))
    return model


def _with_calendar(cells: Cells, wanted: Collection[str] | None, tolerance: float) -> Model:
    """Fit with the whole calendar, and then with the part of it that the data support.

    Starting wide keeps a season from hiding in the price effect. A part that moves with the prices
    also stays if leaving it out shifts that effect by more than chance would (Hausman, 1978).
    """
    wide, candidates = _widest(cells, wanted)
    cells = wide.point.cells
    in_logs, *in_units = _market_seen(wide)
    terms = choose_terms(candidates, *in_logs)
    for seen in in_units:
        terms = choose_terms(candidates, *seen, among=terms)
    chosen = _refitted(wide, terms, tolerance)
    left_out = [term for term in candidates.wide if part_of(term) not in map(part_of, terms)]
    blurring = [part for part, share in _by_part(cells, left_out).items() if share > _BLURRED]
    if blurring and cells.priced:
        narrow, full = chosen.sensitivity, wide.sensitivity
        added = np.maximum(full.standard_error**2 - narrow.standard_error**2, 0)
        chance = max(2 * np.sqrt(added), narrow.standard_error, 0.01 * abs(narrow.value))
        if abs(narrow.value - full.value) > chance:
            more = tuple(term for term in left_out if part_of(term) in blurring)
            chosen = _refitted(wide, terms + more, tolerance)
    return chosen


def _market_seen(model: Model) -> list[tuple[Floats, Floats, Floats]]:
    """Return the response, weights and prices of `choose_terms`, on one scale or two.

    On the scale of logarithms, and with large periods weighted alike, a few spikes are no season.
    But an empty period has no logarithm, and only echoes the model's calendar, noise and all. So
    lumpy sales must also bear out each term in plain units, measured from no calendar.
    """
    point, x = model.point, model.point.cells.x[0]
    _, _, residual, weight = point.residuals
    total = by_period(weight).sum(0).clip(1e-300)
    excess, padded = by_period(residual).sum(0), total + _FEW
    miss = np.log1p((excess / padded).clip(-0.9)) * padded / total
    prices = by_period(weight * (x - by_period(point.shares * x)[..., None])).sum(0) / total
    if point.cells.priced:
        prices *= model.sensitivity.standard_error * point.cells.scales[0]
    calendar, used = point.calendar @ point.gamma, total > 1e-9
    scales = [(calendar + miss, total / (total + _MANY) * used, prices)]
    if (miss[used] < -1).mean() > _LUMPY:
        flat = total / np.exp(calendar)
        units = (1 + used * excess / total) * np.exp(calendar) * flat.sum() / total.sum()
        scales.append((units, flat / (flat + _MANY) * used, prices))
    return scales


def _by_part(cells: Cells, terms: Iterable[str]) -> dict[str, float]:
    """Return how much of the prices' variation each part of some calendar terms explains."""
    panel, parts = cells.panel, groupby(sorted(sorted(terms), key=part_of), part_of)
    return {
        part: _explained(cells, cells.x[0], [], Calendar(panel.clock, panel.steps, (*own,)).columns)
        for part, own in parts
    }


def _refitted(model: Model, terms: tuple[str, ...], tolerance: float) -> Model:
    point, panel = model.point, model.point.cells.panel
    calendar = Calendar(panel.clock, panel.steps, terms)
    gamma = calendar.columns.T @ (point.calendar @ point.gamma) / len(panel.steps)
    size = by_period(point.mean).sum(0) / np.exp(point.calendar @ point.gamma) + _MANY
    point = replace(point, calendar=calendar.columns, gamma=gamma, weights=size.mean() / size)
    point = solve(point, tolerance)
    return replace(model, point=point, calendar=calendar, wide=model.sensitivity)


def _explained(cells: Cells, x: Floats, others: list[Floats], calendar: Floats) -> float:
    """Return how much of x's variation other columns and a calendar explain."""
    columns = [*others, x]
    totals = np.array([by_period(each * cells.seen).sum(0) for each in columns])
    calendar = np.column_stack([calendar, np.ones(len(calendar))])
    mixed = totals @ calendar
    own = np.array([[np.vdot(a * cells.seen, b) for b in columns] for a in columns])
    timed = calendar.T @ (calendar * by_period(cells.seen).sum(0)[:, None])
    gram = np.block([[timed, mixed.T], [mixed, own]])
    if gram[-1, -1] == 0:
        return 1.0
    coefficients = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-10)[0]
    return float(gram[-1, :-1] @ coefficients / gram[-1, -1])


def _widest(cells: Cells, wanted: Collection[str] | None) -> tuple[Model, Candidates]:
    """Fit roughly with the whole calendar and every control that can be told from the rest."""
    panel, inseparable, redundant = cells.panel, [], []
    candidates, kept = Candidates(panel.clock, panel.steps, wanted), list[int]()
    calendar = candidates.calendar(candidates.wide)

    def adds_nothing(column: int, *others: int) -> bool:
        given = [cells.x[k] for k in (*kept, *others)]
        return _explained(cells, cells.x[column], given, calendar.columns) > _SAME

    if cells.priced and adds_nothing(0):
        inseparable.append("the calendar")
        candidates, calendar = Candidates(panel.clock, panel.steps, ()), candidates.calendar(())
    for i, control in enumerate(panel.controls, 1):
        if adds_nothing(i):
            redundant.append(control.name)
        elif cells.priced and adds_nothing(0, i):
            inseparable.append(repr(control.name))
        else:
            kept.append(i)
    if len(kept) < len(panel.controls):
        controls = tuple(panel.controls[i - 1] for i in kept)
        cells = Cells(replace(panel, controls=controls), cells.weights)
    zeros = np.zeros(len(cells.x)), np.zeros(calendar.columns.shape[1])
    point = solve(Point(cells, calendar.columns, cells.start(), *zeros), 1e-2)
    return Model(point, calendar, tuple(inseparable), tuple(redundant)), candidates
