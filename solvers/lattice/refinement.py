"""Choosing the lattice: ranges that hold the best decisions, then cells that meet the tolerance.

1. Take the first ranges, with slack where it is cheap, or refuse if even the least will not fit.
2. Widen them for as long as a bound binds.
3. Backlog and returned goods can leave any range. Solve on wider ones until the values agree.
4. Unless the lattice is exact, refine it until the values at probe states stop changing.

The error adds up what each step leaves.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import (
    allowed_error,
    remaining_error,
    sample_periods,
    warn_if_missed,
)
from subst_env.solvers.lattice import size
from subst_env.solvers.lattice.binding import MUST, SHOULD
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.prices import chart_of
from subst_env.solvers.lattice.ranges import (
    CAREFUL,
    USUAL_LEVEL,
    is_exact,
    lattice_of,
    starting_ranges,
)
from subst_env.solvers.lattice.solution import LatticeSolution
from subst_env.solvers.lattice.sweep import sweep
from subst_env.solvers.lattice.tables import Tables
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.ranges import Binds, Ranges, first_ranges, widening

TOLERANCE = 1e-3
_EXACT = 1e-7
"""The relative error aimed at where the lattice itself has none."""
_LEVELS = 16
"""By then cells are 150 times finer than at first, and no lattice fits."""
_CHEAP = size.MOST_SIZE / 1000
"""The size that is spent on accuracy that was not asked for."""
_PATIENT = size.MOST_SIZE / 10
"""The largest finer lattice at the default tolerance."""


def solve_on_lattice(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> LatticeSolution:
    """Return the optimal policy, to a tolerance relative to the optimal value."""
    size.refuse_many_products(problem)
    search = _Search(problem, tolerance, max_inventory, bar)
    tables = search.solved(0, None)
    tables, bottoms, truncation = search.deepened(tables)
    spacing = np.zeros(2)
    if not search.exact:
        tables, spacing = search.refined(tables, bottoms, truncation)
    value, money = tables.expected_value(), scales_of(problem).money
    error, anywhere = (tables.error + truncation + spacing + 1e-9 * max(abs(value), money)).tolist()
    converged = error <= allowed_error(problem, value, search.tolerance)
    solution = LatticeSolution(tables, bottoms, value, error, anywhere, bool(converged))
    if search.skipped:
        solution.skipped_check = (
            f"Much larger orders of {', '.join(map(repr, sorted(search.skipped)))} were not ruled "
            "out, because that check was too large. With a fixed cost they may earn more than the "
            "stated error allows. A larger max_inventory tries them."
        )
    warn_if_missed(solution, search.tolerance)
    return solution


def usual_size(problem: Problem) -> float:
    """Return about the size that the default tolerance takes, or infinity if it cannot fit."""
    if problem.n_products > size.MAX_PRODUCTS:
        return np.inf
    level = 0 if is_exact(problem) else USUAL_LEVEL
    lattice = lattice_of(problem, first_ranges(problem, problem.start_high), level)
    return size.size_of(lattice) if size.fits(lattice) else np.inf


class _Search:
    def __init__(
        self, problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
    ) -> None:
        self.problem, self.tolerance, self.bar = problem, tolerance or TOLERANCE, bar
        self.exact = is_exact(problem)
        self.aim = min(_EXACT, self.tolerance / 4) if self.exact else self.tolerance / 50
        if self.exact and problem.infinite and problem.discount < 1:
            self.aim /= 30  # a discounted sum is quoted to more digits than a mean is
        self.patience = _PATIENT if tolerance is None else size.MOST_SIZE
        self.ranges = starting_ranges(problem, max_inventory)
        self.skipped: set[str] = set()
        """The products whose bounds should have widened, but that was too much work."""

    def solved(self, level: int, guess: Tables | None) -> Tables:
        """Solve at one level, widening the ranges for as long as a bound binds."""

        def solve(ranges: Ranges) -> Tables:
            nonlocal guess
            self.ranges, tables = ranges, Tables.empty(lattice_of(self.problem, ranges, level))
            if guess and self.problem.infinite:
                tables.values[0] = guess.carried_to(tables.lattice)
            guess = tables if self.problem.expires.any() and self.problem.infinite else guess
            sweep(tables, partial(self._check, tables.lattice), self.aim, self.bar)
            return tables

        return widening(self.problem.name, self.ranges, solve)

    def _check(self, lattice: Lattice, needs: np.ndarray) -> None:
        """Widen every bound that must, and those that should if that is cheap."""
        if not needs.any():
            return
        problem = self.problem
        wider = self.ranges.widened(problem, needs >= SHOULD, lattice.steps)
        level = lattice.level if self.exact else max(lattice.level, USUAL_LEVEL)
        if size.fits(lattice_of(problem, wider, level), CAREFUL):
            raise Binds(wider)
        if needs.max() < MUST:
            self.skipped |= {problem.products[j] for j in np.flatnonzero(needs.any(0))}
            return
        wider = self.ranges.widened(problem, needs >= MUST, lattice.steps)
        if not size.fits(needed := lattice_of(problem, wider, lattice.level)):
            # The size check cannot foresee such orders, so it vouches for no change.
            raise size.refusal(needed, lambda _: False, ", because its best orders are so large")
        raise Binds(wider)

    def deepened(self, tables: Tables) -> tuple[Tables, Floats, float]:
        """Return tables on ranges that demand seldom leaves, their lowest trusted positions
        (periods, J), and the error that the ranges cause above those."""
        problem, base = self.problem, np.minimum(self.problem.start_low, 0)
        bottoms, error = np.zeros((tables.lattice.periods, problem.n_products)), 0.0
        while (wider := self.ranges.deepened(problem)).headroom.any() or not problem.lost_sales:
            lattice = lattice_of(problem, wider, 0 if self.exact else 1)
            allowed = allowed_error(problem, tables.expected_value(), self.tolerance)
            if error and not size.fits(lattice, CAREFUL if error < allowed / 2 else self.patience):
                break
            self.ranges, narrow = wider, tables
            tables = self.solved(0, narrow)
            enough = allowed * (self.aim / self.tolerance) * 2 + narrow.error + tables.error
            before, (bottoms, error) = error, _agreement(narrow, tables, base, enough)
            if error <= enough or 0 < before / 2 < error < allowed / 10:
                break
        return tables, bottoms, error

    def refined(self, tables: Tables, bottoms: Floats, truncation: float) -> tuple[Tables, Floats]:
        """Return the tables of the finest lattice needed, and the errors of its spacing: away from
        rationed stock (unless the tolerance is met there too), and anywhere."""
        problem, probes = self.problem, _probes(tables.lattice, bottoms)
        measures, error, anywhere = [_measure(tables, probes)], np.inf, np.inf
        usual = np.concatenate([[True], *[~_rationed(problem, own) for own in probes.values()]])
        if problem.has_free_prices:
            used = chart_of(problem).of(tables.shares.reshape(-1, problem.n_products))
            cell = (self.ranges.box[1] - self.ranges.box[0]) / (tables.lattice.points - 1)
            box = np.array([used.min(0) - cell, used.max(0) + cell / 2]).clip(min=0)
            self.ranges = replace(self.ranges, box=box)
        if not problem.whole_units:
            self.ranges = replace(
                self.ranges,
                ceiling=np.minimum(
                    self.ranges.ceiling, tables.highest() + 1.5 * tables.lattice.steps
                ),
            )
        for level in range(1, _LEVELS):
            allowed = allowed_error(problem, measures[-1][0], self.tolerance)
            allowed = max(allowed - truncation - tables.error, allowed / 4)
            limit = _CHEAP if error <= allowed else self.patience
            if level > 1 and not size.fits(lattice_of(problem, self.ranges, level), limit):
                break
            if anywhere <= allowed / 30 and level > 3:
                break
            tables = self.solved(level, tables)
            measures.append(_measure(tables, probes))
            error, anywhere = _error([own[usual] for own in measures]), _error(measures)
        periods = 1 / (1 - problem.discount or 1) if problem.infinite else problem.horizon
        tails = 1e-6 * periods * scales_of(problem).money * (not problem.whole_units)
        error = max(error, anywhere) if anywhere <= allowed else error
        # Refining stops at the first small change, and a very small one may be luck.
        error = max(error, allowed_error(problem, measures[-1][0], self.tolerance) / 10)
        return tables, np.array([error, max(error, anywhere)]) + tails


def _error(measures: list[Floats]) -> float:
    """Estimate the error of the last measurement. One small change may be luck, so two count."""
    before = abs(measures[-2] - measures[-3]).max() / 3 if len(measures) > 2 else 0.0
    return max(1.5 * remaining_error(measures), float(before))


def _rationed(problem: Problem, states: Floats) -> np.ndarray:
    """Tell where prices must ration stock until more arrives. What is left of it is worth about
    -x ln x, which no lattice follows closely."""
    small = (states > 0) & (states < scales_of(problem).stock[problem.state.owner])
    rationed = problem.lost_sales and problem.has_free_prices and not problem.whole_units
    return np.any(small & (problem.lead_time[problem.state.owner] > 0) & rationed, axis=1)


def _agreement(narrow: Tables, wide: Tables, base: Floats, enough: float) -> tuple[Floats, float]:
    """Compare two solves. Return the lowest positions down to which they differ by at most
    `enough`, but no higher than `base`, and the largest difference above those."""
    small, large, problem = narrow.lattice, wide.lattice, narrow.lattice.problem
    floors = np.array([axis.floor * axis.step for axis in small.axes])
    if problem.is_average:
        return (floors + base)[None] / 2, abs(narrow.gain - wide.gain)
    # How far each state is on the way from `base` down to the floor, by its deepest product.
    numbers, depth = [], np.zeros(())
    for j, (old, new) in enumerate(zip(small.axes, large.axes, strict=True)):
        cells = old.cells()
        cells[:, 0] += old.floor - new.floor
        numbers.append(new.number(new.nearest(cells).astype(np.int64)))
        below = base[j] - (old.positions + old.floor + 1) * old.step
        own = (below >= 0) * (below + old.step) / max(base[j] - floors[j], old.step)
        depth = np.maximum.outer(depth, np.where(old.positions <= small.tops[0, j], own, np.inf))
    bottoms, error = [], 0.0
    for ours, theirs in zip(narrow.values, wide.values, strict=True):
        apart = abs(ours - theirs[np.ix_(*numbers)])
        trusted = (depth < depth[apart > enough].min(initial=np.inf)) | (depth == 0)
        bottoms.append(base + depth[trusted].max() * (floors - base))
        error = max(error, float(apart[trusted].max()))
    return np.array(bottoms), error


def _probes(lattice: Lattice, bottoms: Floats) -> dict[int, Floats]:
    """Return seeded states all over the solved range, for a sample of periods."""
    problem, rng, probes = lattice.problem, np.random.default_rng(0), {}
    if problem.is_average:
        return {}
    for period in sample_periods(lattice.periods, 4):
        states = np.zeros((48 if period else 128, problem.state.width))
        for j, axis in enumerate(lattice.axes):
            top, bottom = (lattice.tops[0, j] + axis.floor - 1) * axis.step, bottoms[period, j]
            top = axis.max_order if axis.supply.shelf_life else top
            slots = max(axis.lead - 1, 0)
            # Most states that matter have little stock.
            position = top * rng.random(len(states)) ** 2
            position[1::4] = bottom * rng.random(len(position[1::4]))
            position[0] = 0
            waiting = rng.random((len(states), slots)) * min(
                axis.max_order * axis.step, 1.5 * scales_of(problem).stock[j]
            )
            waiting *= np.minimum(1, position.clip(min=0) / np.maximum(waiting.sum(1), 1e-300))[
                :, None
            ]
            states[:, problem.state.columns(j)][:, :slots] = waiting
            states[:, j] = position - waiting.sum(1)
        if problem.lost_sales:
            states = states.clip(min=0)
        states, layout = np.floor(states) if problem.whole_units else states, problem.state
        probes[period] = layout.rows(
            layout.stock(states), states[:, len(bottoms[0]) : layout.oldest[0]]
        )
    return probes


def _measure(tables: Tables, probes: dict[int, Floats]) -> Floats:
    """Return the expected value, then the value at every probe."""
    values = [tables.value(tables.locate(states, t), t) for t, states in probes.items()]
    return np.concatenate([[tables.expected_value()], *values])
