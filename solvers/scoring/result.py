"""What `evaluate` and `compare` return, and how it reads."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.scoring.estimate import Estimate, money

NO_GAP = "no gap is proven"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A policy's score. Intervals are 95%, and money is discounted to the first period.

    With an infinite horizon and no discount, money is the long-run mean a period.
    """

    value: Estimate
    """The policy's expected profit. Its interval includes the solver's error."""
    regret: Estimate
    """The optimal value (or the bound on it) minus the policy's."""
    gap: Estimate
    """The regret as a fraction of the optimal value (or of the bound). See `has_gap`."""
    monte_carlo: Estimate
    """The plain mean of the episodes' returns."""
    pricing_regret: Estimate | None
    ordering_regret: Estimate | None
    regret_by_period: Floats | None
    versus_solver: Estimate | None
    """If not exact: this policy's value minus the solver's policy's, on the same episodes."""
    method: str
    """"exact", "monte-carlo", "bound" if regret and gap are only upper limits, or "reference" if
    there is only the solver's policy to compare with. `optimal_value` is then that policy's."""
    notice: str | None
    optimal_value: float
    solver_error: float
    episodes: int
    seed: int
    episode_regrets: Floats = field(default_factory=lambda: np.empty(0))
    """Each episode's regret. Their mean is `regret`."""
    episode_returns: Floats = field(default_factory=lambda: np.empty(0))
    """Each episode's discounted profit. Their mean is `monte_carlo`."""
    clipped: float = 0.0
    """The fraction of actions that were well outside the action box."""
    sampled: bool = True
    """False if value, regret and gap were computed over all states, and not from the episodes."""
    settled: bool = True
    """False if the episodes of an infinite horizon are no guide to its long run."""
    reading: dict[str, str] | None = None
    """How the agent's actions, memory, sampling and wrappers were read. None for a `Policy`."""
    wasted: Estimate | None = None
    """With a shelf life, the units that expired as a share of those that were sold or expired.

    It is undiscounted, over an episode or an infinite horizon's long run. None if it is 0 / 0."""
    served: Estimate | None = None
    """Likewise, the share of customers who got a unit, of their first choice or another."""
    belief_by_period: Floats | None = None
    """In a hidden market, the mean chance that the policy's own sales gave to the true state."""
    replies: dict[str, int] | None = None
    """With text, the numbers of "replies", of "bad_replies", and of periods left to "fallbacks"."""
    _is_sampled: bool = False
    """Whether the regrets come from plain returns."""
    _solution_key: str = ""

    @property
    def has_gap(self) -> bool:
        """False, and `gap` is NaN, if no gap is proven or the optimum is zero within its error."""
        return not np.isnan(self.gap.mean)

    def gap_text(self) -> str:
        """Return the gap in words that claim no more than is known."""
        if self.method == "reference":
            return NO_GAP
        limit = "at most " * (self.method == "bound")
        text = limit + self.gap.percent() if self.has_gap else f"regret {limit}{self.regret}"
        return text if self.settled else f"not settled, so far {text}"

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as JSON-able data. What is not proven is None."""
        data = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in asdict(self).items()
            if not name.startswith("_")
        }
        unknown = ("regret", "gap", "episode_regrets") if self.method == "reference" else ()
        return data | dict.fromkeys(unknown) | ({} if self.has_gap else {"gap": None})

    def rates_text(self) -> dict[str, str]:
        """Return the columns that a table of policies has for stock that expires."""
        if self.wasted is None and self.served is None:
            return {}
        rates = {"wasted": self.wasted, "served": self.served}
        return {name: f"{rate.mean:.1%}" if rate else "-" for name, rate in rates.items()}

    def _minus(self, other: "Evaluation") -> Estimate:
        """Return this policy's value minus another's, which met the same episodes."""
        if self._is_sampled or other._is_sampled:
            return Estimate.of(self.episode_returns - other.episode_returns)
        return Estimate.of(other.episode_regrets - self.episode_regrets)

    def __repr__(self) -> str:
        limit, best = "at most " * (self.method == "bound"), money(self.optimal_value)
        is_reference = self.method == "reference"
        exactly = ", with no sampling" * (not self.sampled)
        regret = f"{limit}{self.regret}"
        if not self.has_gap:
            regret += exactly + ", not settled" * (not self.settled)
        lines = {
            "WARNING": f"{often(self.clipped)} of the actions were clipped: see the notice"
            if self.clipped
            else None,
            "gap": self.gap_text() + exactly if self.has_gap or is_reference else None,
            "regret": None if is_reference else regret,
            "  from pricing": self.pricing_regret,
            "  from ordering": self.ordering_regret,
            "value": self.value,
            "versus the solver": self.versus_solver,
            "mean return": self.monte_carlo,
            "units wasted": self.wasted and self.wasted.percent(),
            "demand served": self.served and self.served.percent(),
            "upper bound": best if limit else None,
            "optimum": None if limit or is_reference else f"{best} +/- {self.solver_error:.2g}",
            **{name.replace("_", " "): count for name, count in (self.replies or {}).items()},
            **{f"agent's {part}": text for part, text in (self.reading or {}).items()},
            "notice": self.notice,
        }
        return _listed(lines)


@dataclass(frozen=True, repr=False)
class Comparison(Estimate):
    """The first policy's value minus the second's, in money. Positive favours the first."""

    relative: Estimate
    """The second's gap minus the first's: NaN if the optimum is zero within its error."""
    first: Evaluation
    second: Evaluation

    def __repr__(self) -> str:
        better = "the first" if self.low > 0 else "the second" if self.high < 0 else None
        base = self.first.method if self.first.method in ("bound", "reference") else "optimum"
        lines = {
            "first minus second": Estimate.__str__(self),
            f"  of the {base}": None if np.isnan(self.relative.mean) else self.relative.percent(),
            "better": better or "neither, on these episodes",
            "gap of the first": self.first.gap_text(),
            "gap of the second": self.second.gap_text(),
            "first read as": reading_text(self.first.reading),
            "second read as": reading_text(self.second.reading),
            "notice, first": self.first.notice,
            "notice, second": self.second.notice,
        }
        return _listed(lines)

    __str__ = __repr__


@dataclass(frozen=True, repr=False)
class FamilyEvaluation:
    """One agent's scores on a family's test shops, each against its own optimum."""

    shops: dict[str, Evaluation]

    @property
    def gap(self) -> Estimate:
        """The mean gap, with a 95% interval over shops. It is NaN if a shop has no gap."""
        gaps = [result.gap for result in self.shops.values()]
        return Estimate.of(np.array([gap.mean for gap in gaps])) if gaps[1:] else gaps[0]

    @property
    def notice(self) -> str | None:
        """The shops' notices, each told once."""
        notices = (result.notice for result in self.shops.values() if result.notice)
        return " ".join(dict.fromkeys(notices)) or None

    def to_dict(self) -> dict[str, Any]:
        """Return the scores as JSON-able data."""
        shops = {name: result.to_dict() for name, result in self.shops.items()}
        gap = None if np.isnan(self.gap.mean) else asdict(self.gap)
        return {"gap": gap, "notice": self.notice, "shops": shops}

    def __repr__(self) -> str:
        limit = "at most " * any(result.method == "bound" for result in self.shops.values())
        mean = "none: a shop has none" if np.isnan(self.gap.mean) else limit + self.gap.percent()
        lines = {name: result.gap_text() for name, result in self.shops.items()}
        return _listed(lines | {"mean gap": mean, "notice": self.notice})


def reading_text(reading: dict[str, str] | None) -> str | None:
    """Return how an agent was read, on one line."""
    return "; ".join(f"{part}: {text}" for part, text in reading.items()) if reading else None


def often(fraction: float) -> str:
    """Format a fraction that must not read as zero."""
    return f"{fraction:.0%}" if fraction >= 0.01 else f"{100 * fraction:.2g}%"


def _listed(lines: dict[str, Any]) -> str:
    return "\n".join(f"{name:<18} {text}" for name, text in lines.items() if text is not None)
