"""A problem's states of stock and its orders, listed. The plain and market solvers stand on it.

Three bounds (J,) make them finite. States are listed up to `top`, and a solver's own orders stop at
`reach`. Both limit a product's position or, since old stock hardly lessens an order, the order of
one with a shelf life. Backlog stops at `floor`.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.errors import InputError
from subst_env.model import units
from subst_env.model.problem import Problem
from subst_env.model.supply import Amounts
from subst_env.solvers.ranges import TooLargeError

MOST_ENTRIES = 30_000_000
"""The most rows of any table. One or two GB are then in use."""


class Listing:
    """The distinct `rows` of some columns of whole numbers, in dictionary order."""

    def __init__(self, columns: Amounts) -> None:
        rows = np.column_stack(columns)
        # A spare digit at each end stands for all amounts that are not listed.
        self._low, self._radix = rows.min(0) - 1, (np.ptp(rows, axis=0) + 3).tolist()
        if math.prod(self._radix) >= 2**63:
            raise TooLargeError("The states are too large to number. Shorten the supply line.")
        self._codes, first, self.which = np.unique(self._coded(columns), True, True)
        """Which of the distinct rows each given one is."""
        self.rows = rows[first]

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, columns: Amounts) -> Ints:
        """Return the places of rows, or -1 for those that are not listed."""
        place = np.searchsorted(self._codes, wanted := self._coded(columns)) % len(self)
        return np.where(self._codes[place] == wanted, place, -1)

    def _coded(self, columns: Amounts) -> Ints:
        digits = [amount - low for amount, low in zip(columns, self._low, strict=True)]
        return np.ravel_multi_index(digits, self._radix, "clip")


class States(ABC):
    """The S states within some bounds, numbered with the last product's fastest.

    `room` is the part of every limit of size that they may take.
    """

    def __init__(
        self, problem: Problem, floor: Ints, reach: Ints, top: Ints, room: float = 1
    ) -> None:
        self.problem, self.room = problem, room
        self.floor, self.reach, self.top = floor, reach, top
        self.own = [self._listed(j) for j in range(problem.n_products)]
        self.shape, layout = [len(own) for own in self.own], problem.state
        self.check_size(math.prod(self.shape) * layout.width)
        self.states = layout.believing(layout.join(combined(self.own)), np.array(layout.prior))
        """Their rows (S, W), with the first period's belief."""
        self.origin = int(self.index(0 * self.states[:1])[0])
        self.salvage = layout.position(self.states) @ problem.salvage

    @abstractmethod
    def _listed(self, product: int) -> Listing:
        """Return one product's states."""

    @cached_property
    def starts(self) -> Ints:
        """The equally likely states of the first period."""
        return self.index(self.problem.starts())

    def index(self, rows: np.ndarray) -> Ints:
        """Return the numbers of states (n, W), and -1 for those that are not listed."""
        return self._numbers(self.problem.state.split(np.rint(rows).astype(np.int64)))

    def price_index(self, shares: Floats, period: int) -> Ints:
        """Return the places of shares (n, J) among those that a period offers."""
        return abs(shares[:, None] - self.problem.offered_shares(period)).max(2).argmin(1)

    def check_range(self, rows: Floats, trusted: NDArray[np.bool_]) -> None:
        """Raise `InputError` for a state that is not listed, or not among the `trusted` (S,)."""
        states = self.index(rows)
        for row in rows[(states < 0) | ~trusted[states]]:
            raise InputError(
                f"The state {row[: self.problem.state.amounts].tolist()} is outside the solved "
                "range. Solve again with it as the start, or with a larger max_inventory."
            )

    def check_size(self, entries: float, most: float = MOST_ENTRIES) -> None:
        """Refuse more entries than its part of the `most`."""
        if entries > self.room * most:
            raise TooLargeError(
                f"{self.problem.name!r} is too large to write out: it takes over {most:,.0f} "
                "transitions, decisions or values. Use fewer products or rungs, or a smaller "
                "demand.market_size, supply.capacity, supply.lead_time or supply.shelf_life."
            )

    def choices(self, period: int) -> tuple[list[Listing], Ints, Ints, Ints, Ints]:
        """List every pair of a state and an order that it allows, smallest order first.

        Returns each product's post-decision states, and the distinct orders (A, J). Then, for each
        pair, the numbers of its state, its order and its `combined` post-decision state.
        """
        parts, offered, (state, order, after) = [], [], np.zeros((3, 1), np.int64)
        for j, own in enumerate(self.own):
            row, amount = np.nonzero(self._allowed(j, own.rows, period))
            self.check_size(len(state) * len(row) * len(self.problem.distinct_periods))
            parts.append(placed := self._placed(j, own.rows[row], amount))
            offered.append(amounts := Listing((amount,)))
            state = np.add.outer(state * len(own), row).ravel()
            order = np.add.outer(order * len(amounts), amounts.which).ravel()
            after = np.add.outer(after * len(placed), placed.which).ravel()
        orders = np.column_stack([own[0] for own in combined(offered)])
        rank = np.argsort(state, kind="stable")
        return parts, orders, state[rank], order[rank], after[rank]

    def _numbers(self, states: list[Amounts]) -> Ints:
        found = np.array([own.find(state) for own, state in zip(self.own, states, strict=True)])
        return np.where(found.min(0) < 0, -1, np.ravel_multi_index(found, self.shape, "clip"))

    def _allowed(self, product: int, states: Ints, period: int) -> NDArray[np.bool_]:
        """Tell which orders of 0, 1, ... units a product's states allow, within `reach`."""
        counted = states.sum(1) * (self.problem.shelf_life[product] == 0)
        room = (self.reach[product] - counted).clip(min=0)
        most = int(min(room.max(), self.problem.capacity[:, product].max()))
        self.check_size(len(states) * most / 8)  # a flag takes an eighth of a number's memory
        feasible = units.orders(self.problem, period, product, tuple(states.T), most)
        return feasible & (np.arange(most + 1) <= room[:, None])

    def _placed(self, product: int, states: Ints, orders: Ints) -> Listing:
        """Return the post-decision states that a product's states and their orders lead to."""
        shelf, carried = self.problem.state.supplies[product].after(tuple(states.T), orders)
        return Listing((shelf, *carried))


def combined(parts: list[Listing]) -> list[Amounts]:
    """Return every combination of one row of each part."""
    index = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    return [tuple(part.rows[rows].T) for part, rows in zip(parts, index, strict=True)]
