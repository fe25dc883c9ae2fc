"""Some of a problem's periods, as a problem of their own."""

from typing import Any

from subst_env.arrays import Floats
from subst_env.model.problem import Problem


def remaining(problem: Problem, period: int, state: Floats, end: int | None = None) -> Problem:
    """Return the problem that starts in this period and state, and stops before `end`."""

    def cut(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {
            key: item[period:end] if key == "by_period" else cut(item)
            for key, item in value.items()
        }

    data, layout = cut(problem.to_dict()), problem.state
    data["start"] = {"inventory": layout.stock(state).tolist(), "pipeline": layout.pipeline(state)}
    if end is not None or not problem.infinite:
        data.pop("episode_length", None)
        data["horizon"] = (end or problem.horizon) - period
    return Problem(data, problem.name)
