"""The problem: J substitutable products over T periods.

In each period the seller sees inventory x (negative is backlog), orders up to y >= x and picks
market shares q, which fix the prices p(q). Demand is then d = q * volume + L(q) * noise, with
L = I (additive) or Diag(q) (proportional), and the next inventory is y - d.
Frictions add lost sales, lead times, order costs and more.
`subst_env.model.economics` holds the cash flow, and docs/problems.md the file format.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from subst_env.arrays import Floats, frozen
from subst_env.io import schema
from subst_env.io.fields import Section
from subst_env.io.files import PathLike, write_text
from subst_env.io.markets import dump_market, read_market
from subst_env.model.data import ProblemData
from subst_env.model.features import FRICTIONS, features_of


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem(ProblemData):
    """An immutable, validated problem. Build one with `load_problem`.

    Arrays are read-only. Those that vary by period have periods on the first axis.
    """

    name: str
    """The scenario's name or the file's stem. It takes no part in equality."""

    def __init__(self, data: Mapping[str, Any], name: str = "problem") -> None:
        vars(self).update(schema.parse(data), name=name)
        if "market" not in (top := Section(data)):
            schema.check_bounded(self)
            return
        markets = read_market(top.table("market"), self, lambda own: Problem(own, name))
        layout = replace(self.state, prior=tuple(markets.start.tolist()))
        vars(self).update(markets=markets, state=layout)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], name: str = "problem") -> "Problem":
        """Validate a dict in the shape of a problem file.

        Args:
            data: The tables and keys of a problem file.
            name: What messages and reports call it.
        """
        return cls(data, name)

    def to_dict(self) -> dict[str, Any]:
        """Return a new JSON-able dict in the shape of a problem file."""
        return json.loads(self._text)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the problem as JSON if the path ends in .json, and as TOML otherwise.

        Args:
            path: A file that ends in .toml or .json.
            overwrite: Replace the file if it exists.
        """
        import tomlkit

        if Path(path).suffix.lower() == ".json":
            text = json.dumps(self.to_dict(), indent=2, ensure_ascii=False) + "\n"
        else:
            text = tomlkit.dumps(self.to_dict())
        write_text(path, text, overwrite)

    def replace(self, **keys: Any) -> "Problem":
        """Return a copy with top-level keys replaced: `replace(start={"inventory": [9, 0]})`."""
        return Problem(self.to_dict() | keys, self.name)

    @property
    def fit(self) -> dict[str, Any]:
        """What `fit` recorded about where the numbers came from. It plays no part in the model."""
        return json.loads(self.fit_text)

    @cached_property
    def features(self) -> tuple[str, ...]:
        """The names of what it has beyond the plainest problem, such as "lost sales"."""
        return features_of(self)

    @cached_property
    def has_frictions(self) -> bool:
        """Whether it goes beyond the paper's model."""
        return not FRICTIONS.keys().isdisjoint(self.features)

    @property
    def hidden(self) -> bool:
        """Whether it has a market whose state the seller does not see."""
        return self.markets is not None and self.markets.hidden

    @property
    def is_average(self) -> bool:
        """Whether the objective is the mean profit a period."""
        return self.infinite and self.discount == 1

    @cached_property
    def has_free_prices(self) -> bool:
        """Whether some period allows a continuum of prices."""
        return self.ladder is None and bool((self.market.low < self.market.high).any())

    @cached_property
    def has_one_price(self) -> bool:
        """Whether no period leaves a choice of prices."""
        if self.ladder is not None:
            return bool((self.ladder.first == self.ladder.last).all())
        return not self.has_free_prices

    @cached_property
    def expires(self) -> np.ndarray:
        """Which products (J,) can expire before the horizon ends. The rest need no ages."""
        ages, life = self.state.ages(self.start_rows(self.start_high)), self.shelf_life
        soon = self.infinite | (life + (self.lead_time > 0) <= self.horizon)
        return (life > 0) & (soon | np.array([any(own[: self.horizon]) for own in ages]))

    @cached_property
    def revealed(self) -> "Problem":
        """The same problem with the market's state seen. Its optimum is the clairvoyant value."""
        if not self.hidden:
            return self
        return self.replace(market=self.to_dict()["market"] | {"hidden": False})

    @cached_property
    def start_range(self) -> Floats:
        """The width of each product's random start, or in whole units its number of values."""
        return frozen(self.start_high - self.start_low + self.whole_units)

    def starts(self) -> Floats:
        """Return the equally likely starting states (n, W) of a problem in whole units."""
        stocks = np.indices(self.start_range.astype(int).tolist()).reshape(self.n_products, -1).T
        return self.start_rows(stocks + self.start_low)

    def offered_shares(self, period: int) -> Floats:
        """Return the shares (K, J) of every combination of rungs, or of the fixed prices."""
        return self.ladder.offered(period)[1] if self.ladder else self.market.centre[period][None]

    @cached_property
    def varies_by_period(self) -> bool:
        """Whether any number differs between periods."""
        return '"by_period": [' in self._text

    @property
    def distinct_periods(self) -> range:
        """Every period, or only the first if all are alike."""
        return range(self.horizon if self.varies_by_period else 1)

    @cached_property
    def next_purchase(self) -> Floats:
        """What a unit costs in the period after each one (T, J); after the last, the salvage."""
        costs = np.concatenate([self.purchase[1:], [self.salvage]])
        costs.flags.writeable = False
        return costs

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the dynamics and rewards. It ignores the start, names and notes."""
        data: dict[str, Any] = self.to_dict() | {
            "products": self.n_products,
            "description": "",
            "start": None,
        }
        data = {key: data[key] for key in data.keys() - {"fit", "episode_length"}}
        if self.markets:
            data["market"]["states"] = list(data["market"]["states"].values())
        return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def _text(self) -> str:
        data = schema.dump(self)
        if self.markets:
            data["market"] = dump_market(self.markets, data)
        return json.dumps(data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.to_dict(), self.name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self

    def __repr__(self) -> str:
        sizes = f"products={self.n_products}, horizon={self.horizon}"
        return f"Problem({self.name!r}, {sizes}, choice={self.choice.name!r})"
