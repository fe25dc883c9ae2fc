"""Backward induction on one grid: V_t(x) = max over y >= x and q of G_t(y, q).

That is the paper's equation (9), which is its recursion (8) for V_t(x) = v_t(x) - purchase_t.x.
V_t is stored as its slope in deep backlog times x, plus a tensor-product cubic spline. In a
period with no customers V_t also has a kink at zero stock, which is kept out of the spline and
integrated exactly, as one more holding cost of the period before.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of, stock_slopes
from subst_env.model.shocks import mean_customers
from subst_env.solvers.accuracy import sample_periods
from subst_env.solvers.numerics.quadrature import joint_rule
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.period.maximiser.batches import Maximum
from subst_env.solvers.period.maximiser.layout import COST, Future
from subst_env.solvers.period.shortage import shortage_of
from subst_env.solvers.period.stage import PRECISION, Stage, no_future


@dataclass(frozen=True, eq=False)
class ValueFunctions:
    """V_t for every period, on one grid."""

    problem: Problem
    axes: Axes
    nodes: int
    """The number of quadrature points for each shock."""
    coefficients: Floats
    """(T, n + 2, ..., n + 2)."""
    kinks: Floats
    """(T + 1, J): how much the slope of V_t drops at zero stock."""
    _stages: dict[int, Stage] = field(default_factory=dict, repr=False)

    @cached_property
    def slopes(self) -> Floats:
        """The slope of each V_t in deep backlog (T + 1, J)."""
        return stock_slopes(self.problem)[0]

    def stage(self, period: int) -> Stage:
        """Return G_t, which needs V_{t+1} alone."""
        if period not in self._stages:
            problem, future = self.problem, no_future(self.problem.n_products)
            if period + 1 < problem.horizon:
                weights, nodes = joint_rule(problem, period, self.nodes)
                spline = (
                    self.axes.knots,
                    self.axes.basis,
                    self.coefficients[period + 1].reshape(1, 1, -1),
                )
                future = Future(
                    problem.discount * weights, np.zeros(len(weights), np.int64), nodes, *spline
                )
            shortage, kinks = shortage_of(problem, period, 3 * self.nodes), self.kinks[period + 1]
            shortage.terms[:, COST] += problem.discount * kinks
            self._stages[period] = Stage(
                problem,
                period,
                problem.next_purchase[period] + self.slopes[period + 1] - kinks,
                shortage,
                future,
                self.axes.knots[:, -1],
            )
        return self._stages[period]

    def optimum(self, inventory: Floats, period: int, precision: float = PRECISION) -> Maximum:
        """Maximise G_t over y >= x. This is more accurate than reading V_t's own spline."""
        stage = self.stage(period)
        return stage.maximise(inventory, stage.ceiling, precision=precision)

    def expected_value(self) -> float:
        """Return the mean of v_0 over the start distribution."""
        problem = self.problem
        low, high = problem.start_low, problem.start_high
        if (low == high).all():
            return float(self.optimum(low[None], 0).value[0] + problem.purchase[0] @ low)
        mean = self.coefficients[0]
        for j in range(problem.n_products):
            mean = np.tensordot(self.axes.mean_weights(j, low[j], high[j]), mean, 1)
        return float(mean + (problem.purchase[0] + self.slopes[0]) @ (low + high) / 2)

    def roughness(self) -> Floats:
        """Return the largest estimated interpolation error in each cell of each axis (J, n - 1)."""
        periods = self.coefficients[sample_periods(self.problem.horizon, 24)]
        return np.array(
            [
                self.axes.roughness(j, np.moveaxis(periods, 1 + j, 0))
                for j in range(self.problem.n_products)
            ]
        )


def backward_induction(
    problem: Problem, axes: Axes, nodes: int, precision: float, advance: Callable[[], None]
) -> tuple[ValueFunctions, Floats, int]:
    """Return the value functions, the highest level ordered up to, and the number of failures."""
    size, points = axes.knots.shape
    states = np.stack(np.meshgrid(*axes.knots, indexing="ij"), -1).reshape(-1, size)
    coefficients = np.empty((problem.horizon, *[points + 2] * size))
    values = ValueFunctions(
        problem, axes, nodes, coefficients, np.zeros((problem.horizon + 1, size))
    )
    highest, failures = np.zeros(size), 0
    for period in reversed(range(problem.horizon)):
        stage = values.stage(period)
        found = stage.maximise(states, stage.ceiling, precision=precision, grid=points)
        spline_part = found.value - states @ values.slopes[period]
        if period > 0 and mean_customers(problem, period) == 0:
            values.kinks[period] = _kinks(stage)
            spline_part += states.clip(min=0) @ values.kinks[period]
        values.coefficients[period] = axes.fit(spline_part.reshape([points] * size))
        highest = np.maximum(highest, np.where(found.levels > states, found.levels, 0).max(0))
        failures += int((~found.converged).sum())
        advance()
    return values, highest, failures


def _kinks(stage: Stage) -> Floats:
    """Return the drop in the slope of V_t across zero, along each axis."""
    nudges = np.diag(1e-4 * scales_of(stage.problem).stock)
    below, above = (np.diag(stage.maximise(x, stage.ceiling).slopes) for x in (-nudges, nudges))
    return np.maximum(below - above, 0)
