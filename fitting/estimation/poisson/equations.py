"""The estimating equations of mean demand, and Newton's method on them.

    mean[s, t, j] = customers[s, t] * exp(calendar[t] @ gamma) * q_j(utility[s, t])
    utility[s, t, j] = level[s, j] + x[s, t, j] @ theta

q is the logit share, and x holds the controls and minus the price, times a weight for each product.
The residuals, units less mean, add up to zero for each store and product, and are uncorrelated with
x and with the calendar. These are the scores of the multinomial quasi-likelihood for the utility
and of the Poisson one for the calendar, so they need only the mean to be right (Gourieroux, Monfort
and Trognon, 1984). In the calendar's equations, a period counts for less if low prices made it
large, because noise grows with sales, and one promotion would otherwise pass for a season.

Each store's levels are eliminated from a Newton step on their own, so time and memory are linear in
the number of cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.estimation.poisson.laws import Law, fit_law
from subst_env.fitting.sales.panel import Panel

_EXACT_PRODUCTS = 32
"""Above this, the products' effect on each other's shares enters a step as a matrix of rank one."""
_MOST_STEPS = 80
_NUDGE = 1e-4
_ROUGH = 1e-2


def by_period(values: Floats) -> Floats:
    """Add up over products: (stores, periods). A product with ones is much faster than a sum."""
    return (values.reshape(-1, values.shape[2]) @ np.ones(values.shape[2])).reshape(
        values.shape[:2]
    )


def logit(utility: Floats) -> Floats:
    """Return the shares of utilities (..., products), which are NaN for what is not on sale."""
    weight = np.exp(utility.clip(-200, 200))
    return weight / (1 + np.nansum(weight, axis=-1, keepdims=True))


def by_product(values: Floats) -> Floats:
    """Add up over periods: (stores, products)."""
    return np.ones(values.shape[1]) @ values


class Cells:
    """A panel as the equations need it, with zero for NaN and each x centred and scaled."""

    def __init__(self, panel: Panel, weights: Floats) -> None:
        self.panel, self.weights = panel, weights
        self.units = np.nan_to_num(panel.units)
        # An empty shelf that sold nothing says nothing.
        seen = panel.seen & ~(panel.censored & (self.units == 0))
        sold = by_product(self.units) > 0
        self.on_sale = (~np.isnan(panel.prices) & sold[:, None]).astype(float)
        seen &= sold[:, None]
        # A level needs some sale that shows demand itself.
        self.censored = panel.censored & seen & (seen & ~panel.censored).any(1, keepdims=True)
        self.truncated, self.hidden = panel.truncated & seen, panel.hidden & sold[:, None]
        self.seen, self.sold = seen.astype(float), sold
        self.raw = [-np.nan_to_num(panel.prices) * weights, *(c.values for c in panel.controls)]
        count = by_product(self.seen).clip(1)
        self.centres = [by_product(x * self.seen) / count for x in self.raw]
        centred = [
            (x - c[:, None]) * self.on_sale for x, c in zip(self.raw, self.centres, strict=True)
        ]
        spreads = [np.sqrt(np.vdot(x * self.seen, x) / count.sum()) for x in centred]
        sizes = [np.abs(centre).max() for centre in self.centres]
        self.scales = np.array(
            [s if s > 1e-9 * size else np.inf for s, size in zip(spreads, sizes, strict=True)]
        )
        self.x = [x / scale for x, scale in zip(centred, self.scales, strict=True)]
        self.priced = bool(np.isfinite(self.scales[0]))
        """Whether any price ever varies."""
        self.needs_law = bool(self.censored.any() or self.truncated.any())

    def start(self) -> Floats:
        """Return the levels that match each store's average shares."""
        customers = by_product((self.seen + self.hidden) * self.panel.customers[..., None])
        share = by_product(self.units) / customers.clip(1e-300)
        inside = by_period(self.units).sum(1) / self.panel.customers.sum(1).clip(1e-300)
        return np.log(np.where(self.sold, share, 1) / (1 - inside[:, None]).clip(0.01))


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the parameters, and the demand that they imply."""

    cells: Cells
    calendar: Floats
    """(periods, terms)."""
    level: Floats
    theta: Floats
    gamma: Floats
    law: Law | None = None
    weights: Floats | None = None
    """Each period's weight in the calendar's equations, if they differ."""

    @property
    def instruments(self) -> Floats:
        """What the periods' residuals are uncorrelated with."""
        return self.calendar if self.weights is None else self.calendar * self.weights[:, None]

    @cached_property
    def shares(self) -> Floats:
        utility = self.level[:, None] + self.theta[0] * self.cells.x[0]
        for theta, x in zip(self.theta[1:], self.cells.x[1:], strict=True):
            utility += theta * x
        weight = np.exp(utility.clip(-200, 200, out=utility), out=utility)
        weight *= self.cells.on_sale
        weight /= 1 + by_period(weight)[..., None]
        return weight

    @cached_property
    def mean(self) -> Floats:
        market = self.cells.panel.customers * np.exp(self.calendar @ self.gamma)
        return self.shares * market[..., None]

    @cached_property
    def residuals(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The residuals for x, minus their slopes in the log mean, and both for the levels.

        Where stock ran out, demand is its expectation given the sales. Where only sales give a
        row, the mean is that of positive demand. The periods without a row still say how often
        nothing sells, which informs the levels and the calendar: each row stands for as many of
        them as the odds of no sale.
        """
        cells, law = self.cells, self.law
        slope = self.mean * cells.seen
        residual = cells.units - slope
        if law is None:
            return residual, slope, residual, slope
        out, cut = cells.censored, cells.truncated
        units, mean = cells.units[out], self.mean[out]
        demand, follows = law.above(units, mean)
        residual[out] += demand - units
        slope[out] -= follows
        if not cut.any():
            return residual, slope, residual, slope
        mean = self.mean[cut]
        odds, nudged = (1 / law.any_sale(m) - 1 for m in (mean, mean * (1 + _NUDGE)))
        residual[cut] -= mean * odds
        slope[cut] += mean * ((1 + _NUDGE) * nudged - odds) / _NUDGE
        rate = by_product(cells.units) / by_product(cells.seen + cells.hidden).clip(1)
        weight = np.broadcast_to(rate[:, None] * cut.any(1, keepdims=True), cut.shape)
        wide, wide_slope = residual - weight * cells.hidden, slope.copy()
        wide[cut] += weight[cut] * odds
        wide_slope[cut] += weight[cut] * (odds - nudged) / _NUDGE
        return residual, slope, wide, wide_slope

    def with_law(self, law: Law | None = None) -> "Point":
        """Return the point with a law, by default the likeliest, and the extra zeros it needs."""
        cells, seen, cut = self.cells, self.cells.seen > 0, self.cells.truncated
        if law is None:
            mean = self.mean.copy()
            mean[cut] /= self.law.active if self.law else 1
            law = fit_law(*(each[seen] for each in (cells.units, mean, cells.censored, cut)))
        if cut.any():
            store, _, product = np.nonzero(cut)
            series = store * cut.shape[2] + product
            law = law.inflated(self.mean[cut], series, cells.hidden.sum(1).ravel())
        return replace(self, law=law)


class Jacobian:
    """Minus the equations' derivatives: [[A, B], [C, D]], with the levels first."""

    def __init__(self, point: Point) -> None:
        self.point, q, calendar = point, point.shares, point.calendar
        (_, slope, _, weight), timed = point.residuals, point.instruments.T
        total, self.information = by_period(weight), by_product(weight)
        self._own = np.where(self.information > 0, self.information, 1)
        if q.shape[2] <= _EXACT_PRODUCTS:
            own = self._own[:, None] * np.eye(q.shape[2])
            self._inverse = np.linalg.inv(own - weight.swapaxes(1, 2) @ q)
        else:
            inside = by_period(q)
            self._left = (inside[:, None] @ weight)[:, 0] / self._own
            right = (total[:, None] @ q)[:, 0] / (total * inside).sum(1, keepdims=True).clip(1e-300)
            self._right = right / self._own / (1 - (right * self._left).sum(1, keepdims=True))
        moves = [x - by_period(q * x)[..., None] for x in point.cells.x]
        weighted = [slope * x for x in point.cells.x]
        weighted_total = [by_period(each) for each in weighted]
        moved = [weight * move for move in moves]
        b = np.concatenate([np.stack([*map(by_product, moved)], 1), calendar.T @ weight], 1)
        c = [
            by_product(w) - (t[:, None] @ q)[:, 0]
            for w, t in zip(weighted, weighted_total, strict=True)
        ]
        self._c = np.concatenate([np.stack(c, 1), timed @ (weight - total[..., None] * q)], 1)
        d = np.block(
            [
                [
                    np.array([[np.vdot(w, move) for move in moves] for w in weighted]),
                    np.array([each.sum(0) for each in weighted_total]) @ calendar,
                ],
                [
                    timed @ np.array([by_period(each).sum(0) for each in moved]).T,
                    timed @ (calendar * total.sum(0)[:, None]),
                ],
            ]
        )
        self.pull = self.levels(b)
        """A^-1 B: (stores, parameters, products)."""
        self._schur = np.linalg.pinv(d - np.einsum("skj,slj->kl", self._c, self.pull), 1e-12)

    def levels(self, rows: Floats) -> Floats:
        """Apply A^-1 to each store's rows (stores, any, products)."""
        if rows.shape[2] <= _EXACT_PRODUCTS:
            return rows @ self._inverse.swapaxes(1, 2)
        return rows / self._own[:, None] + (rows @ self._right[..., None]) * self._left[:, None]

    def step(self, point: Point) -> tuple[Floats, Floats]:
        """Return Newton's step in the levels and in the other parameters, from a nearby point."""
        residual, _, wide, _ = point.residuals
        own = self.levels(by_product(wide)[:, None])[:, 0]
        scores = [np.vdot(x, residual) for x in point.cells.x]
        score = np.append(scores, by_period(wide).sum(0) @ point.instruments)
        rest = self._schur @ (score - np.einsum("skj,sj->k", self._c, own))
        return own - rest @ self.pull, rest

    def influence(self) -> tuple[Floats, Floats, Floats]:
        """Return the parts of the estimates' errors that the residuals account for.

        They are each period's in theta and gamma, each store's in the same, and each cell's in the
        levels with theta and gamma held fixed.
        """
        residual, _, wide, _ = self.point.residuals
        own, totals, calendar = self.levels(wide), by_period(wide), self.point.instruments
        scores = np.stack([by_period(x * residual) for x in self.point.cells.x], 2)
        periods = np.column_stack([scores.sum(0), totals.sum(0)[:, None] * calendar])
        periods -= np.tensordot(own, self._c, ((0, 2), (0, 2)))
        stores = np.column_stack([scores.sum(1), totals @ calendar])
        return periods @ self._schur.T, stores @ self._schur.T, own


def solve(point: Point, tolerance: float = 1e-7) -> Point:
    """Solve the equations by damped Newton steps. The law, if one is needed, is fitted in turn."""
    if not point.cells.needs_law:
        return _newton(point, tolerance)
    if point.law is None:
        if point.cells.truncated.any():
            kind = "amounts" if (point.cells.units % 1).any() else "counts"
            point = point.with_law(Law(kind, 0.1))
        point = _newton(point, _ROUGH)
    settled = 0.3 if tolerance >= _ROUGH else 0.05
    for _ in range(8):
        last, point = point.law, _newton(point.with_law(), _ROUGH)
        assert point.law is not None
        same = last and last.kind == point.law.kind
        if last and same and abs(np.log(last.dispersion / point.law.dispersion)) < settled:
            break
    # Newton's last step left an error of about its own square.
    return point if tolerance > _ROUGH**2 else _newton(point, tolerance)


def _newton(point: Point, tolerance: float) -> Point:
    size, jacobian, count = np.inf, None, len(point.theta)
    for number in range(_MOST_STEPS):
        if jacobian is None or size > 1e-3 or number % 4 == 0:
            try:
                jacobian = Jacobian(point)
            except np.linalg.LinAlgError:
                break
        level, rest = jacobian.step(point)
        weight = jacobian.information
        size = np.sqrt(abs((weight * level**2).sum() / weight.sum()) + rest @ rest)
        if not np.isfinite(size):
            break
        damping = 1 / max(1, 1.5 * size)
        level = point.level + (damping * level).clip(-2, 2)
        theta, gamma = point.theta + damping * rest[:count], point.gamma + damping * rest[count:]
        point = replace(point, level=level, theta=theta, gamma=gamma)
        if size < tolerance:
            return point
        if np.abs(level).max() > 40:
            break
    raise InputError(
        "The fit did not converge on these sales. Use a larger --market-size, or try --calendar "
        "none, --control none or --estimator least-squares."
    )
