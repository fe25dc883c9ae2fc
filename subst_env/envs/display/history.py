"""An episode so far, as the text and the picture show it."""

import numpy as np

from subst_env.envs.batch import Batch
from subst_env.model.economics import reward_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of

MAX_NAMED = 8
MAX_NAME_LENGTH = 28


class History:
    """The periods played so far in one row of a batch that records. An outcome is (played, J)."""

    def __init__(self, batch: Batch, row: int) -> None:
        problem, (start, outcome) = batch.problem, batch.history(row)
        self.problem, self.outcome, self.played = problem, outcome, len(outcome.order)
        self.first = int(batch.first[row])
        """The period in which the episode began."""
        self.hides = batch.hides
        """Whether only what the till shows may be shown."""
        self.inventory = np.vstack([problem.state.stock(start), outcome.inventory])
        """The stock at the start of each period, and now (played + 1, J)."""
        waiting = outcome.position - outcome.inventory
        self.on_order = np.vstack([problem.state.on_order(start), waiting])
        """What was still to arrive at those times."""
        periods = self.first + np.arange(self.played + 1)
        self.profit = reward_of(problem, periods[:-1], None, outcome)
        """Each period's discounted cash flow (played,), whichever reward the agent gets."""
        self.markets: list[str] = []
        """The market's state in each period played, and now, where it may be shown."""
        if problem.markets and not batch.hides:
            self.markets = [label(problem.markets.names[k]) for k in batch.markets(row, periods)]

    @property
    def title(self) -> str:
        """The problem, the progress and the profit, in one line."""
        progress = f"{self.played} of {self.problem.horizon - self.first} periods played"
        profit = f"discounted profit {amount(self.profit.sum())}"
        return f"{label(self.problem.name)}: {progress}, {profit}"


def named_products(problem: Problem) -> tuple[list[int], list[int]]:
    """Return the products shown by name, which are those of most usual demand, and the others."""
    by_demand = np.argsort(-scales_of(problem).stock, kind="stable").tolist()
    return sorted(by_demand[:MAX_NAMED]), sorted(by_demand[MAX_NAMED:])


def label(name: str) -> str:
    """Return a user's name for something, short and with no control characters."""
    text = "".join(c if c.isprintable() else " " for c in name)
    half = MAX_NAME_LENGTH // 2  # the end often holds the size that tells two products apart
    return text if len(text) <= MAX_NAME_LENGTH else f"{text[: half - 3]}...{text[-half:]}"


def amount(value: float) -> str:
    """Return a number with two decimals, or with three digits if it is very small or large."""
    return f"{value + 0.0:,.2f}" if value == 0 or 0.1 <= abs(value) < 1e12 else f"{value:.3g}"
