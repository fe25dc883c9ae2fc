"""A batch of episodes in progress: the core that every environment wraps."""

import reprlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.envs.encoding import ACTIONS, OBSERVATION_LIMIT
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import checked_inventory
from subst_env.model.economics import REWARDS, Ledger
from subst_env.model.shocks import Episodes

Observations: TypeAlias = NDArray[np.float32]
Rows: TypeAlias = NDArray[np.int64]

INFO_KEYS = tuple(field.name for field in fields(Ledger))
MAX_NUMBERS = 1 << 28
"""The most numbers that a batch may keep: 2 GB."""


def checked_settings(actions: str, reward: str, discounted: bool) -> dict[str, Any]:
    """Return the settings of an environment as JSON-able keywords, or raise `InputError`."""
    if not isinstance(discounted, bool | np.bool_):
        raise InputError(f"discounted = {discounted!r} is not allowed. Use True or False.")
    return {
        "actions": one_of("actions", actions, ACTIONS),
        "reward": one_of("reward", reward, REWARDS),
        "discounted": bool(discounted),
    }


def restore(env: Any, stored: dict[str, Any]) -> None:
    """Unpickle an environment. The first release called its batch `_simulator`."""
    vars(env).update({"_batch" if key == "_simulator" else key: stored[key] for key in stored})


class Batch:
    """The state of n episodes, with the shocks that they will meet.

    An outcome is an array (key, n, J), with keys in the order of `INFO_KEYS`. Every array that a
    method returns is new. With `record`, the outcomes of the current episodes are kept to render.
    """

    tapes: tuple[Any, ...] = ()
    """Scoring's listeners. Each may replace the episodes of a restart, and sees every action."""

    def __init__(
        self,
        problem: ProblemLike,
        count: int,
        actions: str,
        reward: str,
        discounted: bool,
        record: bool,
        wide: bool = False,
    ) -> None:
        settings = checked_settings(actions, reward, discounted)
        self.problem = problem = load_problem(problem)
        horizon, products = problem.purchase.shape
        kept = horizon * (products + 1) * (1 + len(INFO_KEYS) * record)
        most = max(1, MAX_NUMBERS // (kept + len(INFO_KEYS) * products))
        self.count = count = whole_number("num_envs", count, 1, most)

        from subst_env.envs.dynamics import dynamics_of  # numba takes a while to import

        self.dynamics = dynamics_of(problem, actions, reward, settings["discounted"], wide)
        self.inventory = np.zeros((count, products))
        self.period = np.zeros(count, np.int64)
        self.started = False
        self.finished = 0
        """How many episodes have ended and not been restarted."""
        self._start = np.zeros((count, products))
        self._volume = np.zeros((count, horizon))
        self._noise = np.zeros((count, horizon, products))
        self._observation_shape = count, self.dynamics.encoding.observation_size
        self._outcome_shape = len(INFO_KEYS), count, products
        # Keys a power of two apart in memory evict each other from the cache: add spare rows.
        self._padded_shape = len(INFO_KEYS), count | 5 if count > 16 else count, products
        # A ring of the last T outcomes: every running episode moves at every step.
        self._history = np.zeros((horizon, *self._outcome_shape)) if record else None
        self._steps = 0

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """Return new observation and action spaces for one episode."""
        products, size = self.problem.n_products, self._observation_shape[1]
        low, high = np.zeros(size, np.float32), np.ones(size, np.float32)
        low[:products], high[:products] = -OBSERVATION_LIMIT, OBSERVATION_LIMIT
        return Box(low, high), Box(-1, 1, (2 * products,), np.float32)

    def checked_start(self, options: Mapping[str, Any] | None, count: int) -> Floats | None:
        """Return the inventories (count, J) that the options of a reset ask for, if they do."""
        if options is None:
            return None
        if not isinstance(options, Mapping):
            raise InputError(f"options = {options!r}: give a dict, like {{'inventory': [...]}}.")
        for key in options:
            if key != "minari_autoseed":
                one_of("option", key, ["inventory"])
        if options.get("inventory") is None:
            return None
        start = checked_inventory(self.problem, options["inventory"])
        if start.ndim == 2 and len(start) != count:
            raise InputError(
                f"inventory has {len(start)} rows for {count} environment(s). Give one number per "
                "product, or one such row for each environment."
            )
        return np.broadcast_to(start, (count, start.shape[-1]))

    def checked_actions(self, actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
        """Return actions of this shape as a new array (n, 2J). `step` looks for NaN."""
        try:
            array = np.asarray(actions).astype(np.float64, "C")
        except (TypeError, ValueError):
            fault = f"action = {reprlib.repr(actions)} is not an array of numbers"
        else:
            if array.shape == shape:
                return array if len(shape) == 2 else array[None]
            fault = f"action has shape {array.shape}"
        raise InputError(
            f"{fault}. Give shape {shape}: a stock target for each product, then "
            f"{self.dynamics.encoding.actions}, all in [-1, 1]."
        )

    def restart(self, episodes: Episodes, rows: Rows | None = None) -> None:
        """Begin these episodes in `rows`, or in all rows. The batch takes over their arrays."""
        for tape in self.tapes:
            episodes = tape.restart(episodes, rows)
        if rows is None or len(rows) == self.count:
            self.inventory[:], self.period[:] = episodes.start, 0
            self._start[:] = episodes.start
            self.replace_shocks(episodes)
            self.started, self.finished = True, 0
        else:
            self.inventory[rows], self.period[rows] = episodes.start, 0
            self._start[rows] = episodes.start
            self._volume[rows], self._noise[rows] = episodes.volume, episodes.noise
            self.finished = int(self.done().sum())

    def replace_shocks(self, episodes: Episodes) -> None:
        """Meet the shocks of these episodes from now on, keeping the states."""
        self._volume, self._noise = episodes.volume, episodes.noise

    def done(self) -> NDArray[np.bool_]:
        """Return which episodes have ended."""
        return self.period == self.problem.horizon

    def observe(self) -> Observations:
        """Return the observations of the current states."""
        observations = np.zeros(self._observation_shape, np.float32)
        rows, dynamics = np.arange(self.count, dtype=np.uint64), self.dynamics
        dynamics.observe(dynamics.cells, rows, self.inventory, self.period, observations)
        return observations

    def opening(self) -> Floats:
        """Return the outcome that a reset reports: the inventory, and zero for all else."""
        outcome = np.zeros(self._outcome_shape)
        outcome[0] = self.inventory
        return outcome

    def step(self, actions: Floats) -> tuple[Observations, Floats, Floats]:
        """Return observations, rewards and the outcome.

        A row that had already ended gets a reward of zero, and its outcome is left unset.
        """
        if not self.started:
            raise ResetNeeded("No episode has started. Call reset() before step().")
        for tape in self.tapes:
            tape.record(self, actions)
        dynamics = self.dynamics
        observations = np.zeros(self._observation_shape, np.float32)
        rewards, padded = np.zeros(self.count), np.empty(self._padded_shape)
        outcome = padded if self.count == 1 else padded[:, : self.count]
        if not dynamics.is_compiled:
            dynamics.sell_uncompiled(actions, self.period, outcome)
        finishing = dynamics.advance(
            dynamics.cells,
            dynamics.periods,
            dynamics.maps,
            self._volume,
            self._noise,
            actions,
            self.inventory,
            self.period,
            observations,
            rewards,
            padded,
        )
        if finishing < 0:
            raise InputError("action contains NaN, so no step was taken. Give numbers in [-1, 1].")
        self.finished += finishing
        if self._history is not None:
            self._history[self._steps % len(self._history)] = outcome
            self._steps += 1
        return observations, rewards, outcome

    def history(self, row: int) -> tuple[Floats, Ledger]:
        """Return a row's starting inventory, and the periods played since as arrays (period, J)."""
        assert self._history is not None
        steps = np.arange(self._steps - self.period[row], self._steps) % len(self._history)
        return self._start[row].copy(), Ledger(*self._history[steps, :, row].swapaxes(0, 1))
