"""What the single environment and the two vector ones share."""

from dataclasses import asdict
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.envs.batch import Batch, checked_settings, renamed
from subst_env.envs.display.renderer import Renderer
from subst_env.envs.encoding import encoding_of
from subst_env.envs.encoding.raw import Raw, raw_of
from subst_env.envs.labels import Label
from subst_env.errors import InputError, true_or_false
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem

MAX_MASK = 1 << 22
"""The most mask entries, over all copies, that `info` takes: a step copies them all."""
_USUAL = {"observe": None, "reveal": False, "units": "scaled", "limits": None}
_SETTINGS = frozenset(("problem", "actions", "reward", "discounted", *_USUAL))
"""What the batch was built from, so that a change would be half applied."""


class BatchEnv:
    """The settings and the state of an environment that steps a `Batch`.

    In a vector environment each part of the state has a first axis, with a row for each copy.
    """

    problem: Problem
    actions: str
    reward: str
    discounted: bool
    observe: str | None
    reveal: bool
    units: str
    limits: dict[str, list[float]] | None
    _shown: Any = slice(None)
    """The rows of the batch that the state's properties give."""
    _renderer = Renderer(None)  # gymnasium 1.2 closes even an environment whose __init__ failed

    def _set_up(
        self,
        problem: ProblemLike,
        count: int,
        actions: str | None,
        reward: str,
        discounted: bool | None,
        render_mode: str | None,
        infos: bool,
        observe: str | None,
        reveal: bool,
        units: str | Raw,
        limits: Any,
        limit: int | None = None,
        wide: bool = False,
    ) -> tuple[Space[Any], Space[Any]]:
        """Check and keep the settings, and return one copy's observation and action spaces."""
        vars(self).pop("_batch", None)  # `__init__` may be called again
        self._renderer, self.render_mode = Renderer(render_mode), render_mode
        problem, self.infos = load_problem(problem), true_or_false("infos", infos)
        raw = raw_of([problem], units, limits)
        settings = checked_settings(problem, actions, reward, discounted, observe, reveal, raw)
        encoding = encoding_of(problem, actions, wide, observe, raw)
        vars(self).update(_USUAL | settings, problem=encoding.problem)
        record = bool(render_mode)
        self._batch = Batch(encoding, count, reward, self.discounted, record, limit, self.reveal)
        self._label: Label = {
            "format": 1,
            "problem": self.problem.fingerprint,
            "name": self.problem.name,
            "actions": self.actions,
            "wide": bool(wide),
            **({"observe": self.observe} if self.observe else {}),
            **({"raw": asdict(raw)} if raw else {}),
        }
        mask_entries = encoding.masks(0).size * self._batch.count if encoding.discrete else 0
        self._tells_mask = 0 < mask_entries <= MAX_MASK
        for space in (spaces := encoding.spaces()):
            vars(space)["subst_env"] = self._label
        return spaces

    @property
    def state(self) -> Floats:
        """The stock, what is on order, the ages and the belief (W,). `problem.state` slices it.

        The belief is NaN where the environment does not work it out.
        """
        state = self._batch.state[self._shown].copy()
        if not self._batch.learns:
            self.problem.state.belief(state)[:] = np.nan
        return state

    @property
    def belief(self) -> Floats:
        """The chance of each market state now (K,), given all that the agent has seen."""
        if not self._batch.learns:
            raise InputError(
                'A vector environment works out the belief only with observe="belief" or '
                "reveal=True. Make it with one of them."
            )
        return self.problem.state.belief(self.state)

    @property
    def inventory(self) -> Floats:
        """The stock of each product (J,). Negative is backlog."""
        return self.problem.state.stock(self.state).copy()

    @property
    def pipeline(self) -> Any:
        """What is on order: a list for each product, soonest first."""
        return self.problem.state.pipeline(self.state)

    @property
    def ages(self) -> Any:
        """The stock by age: a list for each product, oldest first, and empty if it keeps."""
        return self.problem.state.ages(self.state)

    @property
    def period(self) -> Any:
        """The period that the next step plays, counting from 0."""
        period = self._batch.period[self._shown]
        return period.copy() if period.ndim else int(period)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which discrete actions this period allows, in the form that MaskablePPO reads."""
        encoding = self._batch.encoding
        masks = encoding.masks(self.period)
        return masks | True if encoding.blind else masks  # they tell capacity

    def _told(self, outcome: Floats) -> dict[str, Any]:
        """Return what `info` holds of an outcome (key, ..., J)."""
        told: dict[str, Any] = {key: outcome[row] for key, row in self._batch.told.items()}
        if self.reveal:
            told["market"] = self._batch.markets()[self._shown]
        if self._tells_mask:
            told["action_mask"] = self.action_masks().view(np.int8)  # as `Space.sample` takes it
        return told

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and "_batch" in vars(self) and value != vars(self)[name]:
            raise InputError(
                f"An environment's {name} cannot be changed. Make a new one with {name}=..., and "
                "go on from the same state with reset(options={'inventory': ..., 'pipeline': ..., "
                "'period': ...})."
            )
        super().__setattr__(name, value)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        added = {"infos": True, "_label": {}, "_tells_mask": False} | _USUAL
        vars(self).update(added | renamed(stored))
