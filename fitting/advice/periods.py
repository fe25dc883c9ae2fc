"""Some of a problem's periods, as a problem of their own."""

from typing import Any

from subst_env.arrays import Floats
from subst_env.model.problem import Problem


def remaining(problem: Problem, period: int, inventory: Floats, end: int | None = None) -> Problem:
    """Return the problem that starts in this period with this stock, and stops before `end`."""

    def cut(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {
            key: item[period:end] if key == "by_period" else cut(item)
            for key, item in value.items()
        }

    horizon = (end or problem.horizon) - period
    changed = {"horizon": horizon, "start": {"inventory": inventory.tolist()}}
    return Problem(cut(problem.to_dict()) | changed, problem.name)
