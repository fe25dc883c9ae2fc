"""Reading one table of a problem file: typed values, with errors that name the key."""

import reprlib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from subst_env.arrays import Floats, frozen
from subst_env.errors import ProblemError, did_you_mean

LARGEST = 1e15
NO_BOUND = "none"
REQUIRED: Any = object()


def refuse(key: str, value: object, remedy: str) -> NoReturn:
    """Raise the `ProblemError` for one bad value."""
    shown = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    raise ProblemError(f"{key} = {reprlib.repr(shown)}: {remedy}")


def is_list(value: object) -> bool:
    """Tell whether `value` is a list, a tuple or an array with at least one axis."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def number(key: str, value: Any, low: float = -LARGEST, unbounded: bool = False) -> float:
    """Return a finite number of at least `low`; `unbounded` also lets it be infinity."""
    if unbounded and not is_list(value) and value in (None, NO_BOUND, np.inf):
        return np.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        refuse(key, value, "this must be a number. Write it without quotes, like 1.5.")
    result: Any = value
    if not abs(result) <= LARGEST:
        refuse(key, value, f"use a finite number of size at most {LARGEST:g}.")
    if result < low:
        problem = "this cannot be negative" if low == 0 else "this is too small"
        refuse(key, value, f"{problem}. Use a number of at least {low:g}.")
    return float(result) + 0.0  # adding zero turns -0.0 into 0.0


def compact(values: np.ndarray, by_period: bool = False) -> Any:
    """Return the shortest file form of an array, whose first axis is periods if `by_period`."""
    if by_period:
        if (values == values[0]).all():
            return compact(values[0])
        return {"by_period": [compact(row) for row in values]}
    items = [NO_BOUND if item == np.inf else item for item in np.ravel(values).tolist()]
    return items[0] if len(set(items)) == 1 else items


def nested(values: dict[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested dicts."""
    top: dict[str, Any] = {}
    for key, value in values.items():
        *tables, name = key.split(".")
        table = top
        for part in tables:
            table = table.setdefault(part, {})
        table[name] = value
    return top


class Section:
    """One table of a problem. Keys match whatever their letter case and surrounding spaces."""

    def __init__(self, data: Any, path: str = "", products: int = 0, horizon: int = 0) -> None:
        if not isinstance(data, Mapping):
            refuse(path or "problem", data, "this must be a table of keys and values.")
        self.path, self.products, self.horizon = path, products, horizon
        self.infinite = False
        self._data: dict[str, Any] = {}
        for written, value in data.items():
            name = str(written).strip().lower()
            if name in self._data:
                refuse(self.key(name), value, "this key appears twice. Keep one.")
            self._data[name] = value

    def __contains__(self, name: str) -> bool:
        return self._data.get(name) is not None

    def items(self) -> list[tuple[str, Any]]:
        """Return the keys and their raw values."""
        return list(self._data.items())

    def key(self, name: str) -> str:
        """Return the dotted name of one of this table's keys."""
        return f"{self.path}.{name}" if self.path else name

    def refuse(self, name: str, remedy: str) -> NoReturn:
        """Refuse the value of one of this table's keys."""
        refuse(self.key(name), self._data.get(name), remedy)

    def allow(self, *names: str) -> "Section":
        """Refuse any key but these, and return the table."""
        for name in self._data:
            if name not in names:
                self.refuse(name, f"unknown key. {did_you_mean(name, names)}")
        return self

    def get(self, name: str, default: Any = REQUIRED) -> Any:
        """Return a raw value."""
        if name in self:
            return self._data[name]
        if default is REQUIRED:
            raise ProblemError(f"{self.key(name)} is missing. Add it to the problem.")
        return default

    def table(self, name: str, default: Any = REQUIRED) -> "Section":
        """Return a table inside this one."""
        inner = Section(self.get(name, default), self.key(name), self.products, self.horizon)
        inner.infinite = self.infinite
        return inner

    def word(self, name: str, allowed: Iterable[str]) -> str:
        """Return one of the allowed words. It may decide the other keys, so a typo is sought."""
        options = list(allowed)
        if name not in self:
            for typo in get_close_matches(name, self._data.keys() - {name}, n=1, cutoff=0.7):
                self.refuse(typo, f"unknown key. Did you mean {name!r}?")
            raise ProblemError(f"{self.key(name)} is missing. Use one of: {', '.join(options)}.")
        word = str(self.get(name)).strip().lower()
        if word not in options:
            self.refuse(name, f"not known. {did_you_mean(word, options)}")
        return word

    def count(self, name: str, most: int, default: Any = REQUIRED) -> int:
        """Return a whole number from 1 to `most`."""
        value = self.get(name, default)
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        if isinstance(value, bool) or not isinstance(value, Integral) or not 0 < int(value) <= most:
            self.refuse(name, f"use a whole number from 1 to {most}.")
        return int(value)

    def flag(self, name: str) -> bool:
        """Return true or false, and false if the key is absent."""
        if not isinstance(value := self.get(name, False), bool | np.bool_):
            self.refuse(name, "write true or false, without quotes.")
        return bool(value)

    def number(self, name: str, default: Any = REQUIRED, low: float = -LARGEST) -> float:
        """Return a single number."""
        return number(self.key(name), self.get(name, default), low)

    def words(self, name: str, allowed: tuple[str, ...]) -> list[str]:
        """Return one of the allowed words for each product. The first is the default."""
        given = self.get(name, allowed[0])
        words = [str(word).strip().lower() for word in (given if is_list(given) else [given])]
        for word in set(words) - set(allowed):
            self.refuse(name, f"not known. {did_you_mean(word, allowed)}")
        if is_list(given) and len(words) != self.products:
            self.refuse(name, f"a list has one entry per product, so give {self.products}.")
        return words if is_list(given) else words * self.products

    def vector(
        self, name: str, default: Any = REQUIRED, low: float = -LARGEST, unbounded: bool = False
    ) -> Floats:
        """Return one number for each product."""
        return frozen(self._row(self.key(name), self.get(name, default), low, unbounded))

    def matrix(self, name: str) -> Floats:
        """Return a square matrix with a row for each product."""
        rows, size = self.get(name), self.products
        if not (is_list(rows) and len(rows) == size and all(map(is_list, rows))):
            self.refuse(name, f"write a {size} by {size} matrix, as a list of rows.")
        return frozen([self._row(f"{self.key(name)}[{i}]", row) for i, row in enumerate(rows)])

    def series(self, name: str, default: Any = REQUIRED) -> Floats:
        """Return one non-negative number for each period."""
        entries = self._periods(name, default)
        for key, value in entries:
            if is_list(value):
                remedy = "this is not per product. Use a number, or { by_period = [...] }."
                refuse(key, value, remedy)
        return frozen(np.broadcast_to([number(*entry, low=0) for entry in entries], self.horizon))

    def schedule(
        self, name: str, default: Any = REQUIRED, unbounded: bool = False, low: float = 0
    ) -> Floats:
        """Return one number for each period and product."""
        rows = [self._row(*entry, low, unbounded) for entry in self._periods(name, default)]
        return frozen(np.broadcast_to(rows, (self.horizon, self.products)))

    def _periods(self, name: str, default: Any) -> list[tuple[str, Any]]:
        value = self.get(name, default)
        if not isinstance(value, Mapping):
            return [(self.key(name), value)]
        inner = self.table(name).allow("by_period")
        if self.infinite:
            self.refuse(name, 'nothing varies by period when horizon = "infinite". Give one value.')
        entries = inner.get("by_period")
        if not is_list(entries) or len(entries) != self.horizon:
            found = f", not {len(entries)}" if is_list(entries) else ""
            inner.refuse("by_period", f"give {self.horizon} entries, one per period{found}.")
        return [(f"{inner.key('by_period')}[{t}]", entry) for t, entry in enumerate(entries)]

    def _row(
        self, key: str, value: Any, low: float = -LARGEST, unbounded: bool = False
    ) -> list[float]:
        if not is_list(value):
            return [number(key, value, low, unbounded)] * self.products
        if len(value) != self.products:
            refuse(
                key,
                value,
                f"a list has one entry per product, so give {self.products}, not {len(value)}. "
                "Values that change over time are written { by_period = [...] }.",
            )
        return [number(f"{key}[{j}]", item, low, unbounded) for j, item in enumerate(value)]
