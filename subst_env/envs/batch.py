"""A batch of episodes in progress: the core that every environment wraps."""

import reprlib
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.envs.encoding import Encoding, encoding_of, till
from subst_env.envs.encoding.raw import LIMITS, Raw
from subst_env.envs.rewards import REWARDS, paid
from subst_env.envs.starts import AS_DRAWN, Start, checked_start
from subst_env.errors import InputError, one_of, true_or_false, whole_number
from subst_env.model.decision import Decision, checked_decision
from subst_env.model.economics import FrictionLedger, Ledger, PerishableLedger, transition
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes, draw_episodes, true_shares, true_state

Observations: TypeAlias = NDArray[np.float32]
Rows: TypeAlias = NDArray[np.int64]

INFO_KEYS, FRICTION_KEYS, PERISHABLE_KEYS = (
    tuple(field.name for field in fields(ledger) if field.name != "following")
    for ledger in (Ledger, FrictionLedger, PerishableLedger)
)
HIDDEN_KEYS = ("shares", "demand", "lost_sales", "switched", "lost_sale_cost")
"""What a till does not show."""
_COUNTED_KEYS = ("inventory", "order", "prices", "revenue", "sales", "on_order", "waste")
"""What tells none of a shop's numbers."""
MAX_NUMBERS = 1 << 28
"""The most numbers that a batch may keep: 2 GB."""

_NUMERIC = frozenset(map(np.dtype, (np.float32, np.float64, np.int64)))
_RENAMED = {
    "_simulator": "_batch",
    "inventory": "state",
    "_volume": "_customers",
    "_till": "_extras",
    "tapes": "recorders",
}
"""What pickles of earlier releases call things."""


def outcome_keys(problem: Problem) -> tuple[str, ...]:
    """Return the names of an outcome's rows: those of the problem's ledger, and a market's."""
    keys = FRICTION_KEYS if problem.has_frictions else INFO_KEYS
    keys = PERISHABLE_KEYS if problem.shelf_life.any() else keys
    return (*keys, "true_shares") if problem.markets else keys


def is_discounted(problem: Problem, discounted: bool | None) -> bool:
    """Return the `discounted` setting. With no clock to see, it is off by default."""
    return not problem.infinite if discounted is None else true_or_false("discounted", discounted)


def checked_settings(
    problem: Problem,
    actions: str | None,
    reward: str,
    discounted: bool | None,
    observe: str | None = None,
    reveal: bool = False,
    raw: Raw | None = None,
) -> dict[str, Any]:
    """Return the settings of an environment as JSON-able keywords, or raise `InputError`."""
    encoding = encoding_of(problem, actions, observe=observe, raw=raw)
    if raw and reward == "scaled":
        raise InputError(
            'reward = "scaled" tells the size of the market, so units="raw" does not have it. Use '
            '"shaped", and scale that by a number of your own or with a normalising wrapper.'
        )
    if true_or_false("reveal", reveal) and problem.markets is None:
        raise InputError(
            f"reveal = True needs a market, which {problem.name!r} lacks. Leave it out."
        )
    of_market = {"observe": encoding.observes, "reveal": bool(reveal)} if problem.markets else {}
    return {
        "actions": encoding.actions,
        "reward": one_of("reward", reward, REWARDS),
        "discounted": is_discounted(problem, discounted),
        **of_market,
        **({"units": "raw", "limits": {k: list(getattr(raw, k)) for k in LIMITS}} if raw else {}),
    }


def renamed(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a pickle's attributes, of this release or an earlier one, under today's names."""
    return {_RENAMED.get(key, key): value for key, value in stored.items()}


class Batch:
    """The state of n episodes, with the shocks that they will meet.

    An outcome is an array (key, n, J), in the order of `keys`. With `record`, the outcomes of the
    current episodes are kept to render. `limit` cuts episodes short. `reveal` lets `info` and
    rendering show a market's state and the true demand.
    """

    recorders: tuple[Any, ...] = ()
    """Scoring's listeners. Each may replace the episodes of a restart, and sees every step."""
    reveals = False
    tracks_belief = False
    """Whether a hidden market's belief is updated even if no observation or recorder reads it."""

    def __init__(
        self,
        encoding: Encoding,
        count: int,
        reward: str,
        discounted: bool,
        record: bool = False,
        limit: int | None = None,
        reveal: bool = False,
    ) -> None:
        problem = encoding.problem
        settings = one_of("reward", reward, REWARDS), discounted
        (horizon, products), width = problem.purchase.shape, problem.state.width
        keys = len(outcome_keys(problem))
        shocks = products + 2 * bool(problem.markets)
        kept = horizon * (shocks + 1) * (1 + keys * record) + keys * products + 2 * width
        kept += len(problem.state.prior) * products
        count = whole_number("num_envs", count, 1, max(1, MAX_NUMBERS // kept))
        length = horizon if limit is None else whole_number("max_episode_steps", limit, 1)

        from subst_env.envs import dynamics  # numba takes a while to import

        shared = dynamics.raw_dynamics if encoding.raw else dynamics.shared_dynamics
        self.dynamics = shared(encoding, *settings, min(length, horizon))
        self.state = np.zeros((count, width))
        self.period = np.zeros(count, np.int64)
        self.first = np.zeros(count, np.int64)
        """The period in which each episode began."""
        self.started = False
        self.finished = 0
        """How many episodes have ended and not been restarted."""
        self._start = np.zeros((count, width))
        self._customers = np.zeros((count, horizon))
        self._noise = np.zeros((count, horizon, shocks))
        self._extras = self.dynamics.extras[None].repeat(count, 0)
        self.reveals = self.tracks_belief = reveal
        # A ring of the last T outcomes: every running episode moves at every step.
        self._history = np.zeros((horizon, keys, count, products)) if record else None
        self._steps = 0
        self._prepare()

    def _prepare(self) -> None:
        """Work out all that follows from the dynamics and the number of episodes."""
        self.encoding = encoding = self.dynamics.encoding
        self.problem = problem = encoding.problem
        self.keys = outcome_keys(problem)
        self.hides = encoding.blind or (problem.hidden and not self.reveals)
        """Whether only what the till shows may be told."""
        rows = {key: row for row, key in enumerate(self.keys)}
        rows["shares"] = rows.pop("true_shares", rows["shares"])
        hidden = rows.keys() - _COUNTED_KEYS if encoding.blind else HIDDEN_KEYS * self.hides
        self.told = {key: row for key, row in rows.items() if key not in hidden}
        """The row of an outcome that each key of `info` is."""
        self.count = count = len(self.period)
        self.terminates = self.dynamics.length == problem.horizon and not problem.infinite
        """Whether an episode that ends has terminated. If not, it is truncated."""
        self._observation_shape = count, encoding.observation_size
        self._outcome_shape = len(self.keys), count, problem.n_products
        # Keys a power of two apart in memory evict each other from the cache: add spare rows.
        self._padded_shape = len(self.keys), count | 5 if count > 16 else count, problem.n_products
        self._rows = np.arange(count, dtype=np.uint64)
        each, states = (count, problem.n_products), len(problem.state.prior)
        entries, shares = np.zeros((count, 2 * each[1])), np.zeros((count, states, each[1]))
        work = self._rows.copy(), entries, np.zeros(each, np.uint64), np.zeros(each), shares
        self._fixed = *self.dynamics.constants, *work
        """The fields of a kernel's `Step` that come before the episodes."""
        self._seen = np.zeros((1, encoding.observation_size), np.float32)
        self._waits, self.has_market = bool(problem.state.slots.any()), bool(problem.markets)
        self._clock = encoding.clock
        self._single: tuple[Any, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # `_prepare` makes these again, and they are slow to copy or cannot be pickled.
        return vars(self) | dict.fromkeys(("encoding", "problem", "_fixed", "_single"))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        period = stored["period"]
        added = {"first": 0 * period, "_extras": np.zeros((len(period), 0), np.float32)}
        vars(self).update(added | renamed(stored))
        self._prepare()

    def checked_start(self, options: Mapping[str, Any] | None, count: int) -> Start:
        """Return where the options of a reset ask `count` episodes to start."""
        if options is None:
            return AS_DRAWN
        start = checked_start(self.problem, options, count)
        is_later = start.period is not None and start.period.any()
        if is_later and self.dynamics.length < self.problem.horizon:
            raise InputError(
                "With max_episode_steps, a native vector environment starts in period 0. Leave out "
                'one of the two, or pass vectorization_mode="sync" to make_vec.'
            )
        return start

    def checked_actions(self, actions: ArrayLike, single: bool = False) -> Floats:
        """Return each row's action as a new array (n, entries). A step checks their values."""
        shape = self.encoding.action_shape if single else (self.count, *self.encoding.action_shape)
        try:
            array = np.asarray(actions).astype(np.float64, "C")
        except (TypeError, ValueError):
            fault = f"action = {reprlib.repr(actions)} is not an array of numbers"
        else:
            if array.shape == shape:
                return array.reshape(self.count, -1)
            fault = f"action has shape {array.shape}"
        raise InputError(f"{fault}. Give shape {shape}: {self.encoding.action_advice}.")

    def draw(self, rng: np.random.Generator, rows: Any, start: Start = AS_DRAWN) -> Episodes:
        """Draw the episodes of some rows."""
        if start.market is None:
            return self.dynamics.draw(rng, len(rows))
        first = None if start.period is None else start.period[rows]
        return draw_episodes(self.problem, rng, len(rows), start.market[rows], first)

    def restart(
        self, episodes: Episodes, rows: Rows | None = None, start: Start = AS_DRAWN
    ) -> None:
        """Begin these episodes in `rows`, or in all rows. The batch may take over their arrays.

        `start` has a row for every row of the batch.
        """
        chosen = slice(None) if rows is None else rows
        if start.state is not None:
            state = start.state[chosen]
            episodes = replace(episodes, start=np.where(np.isnan(state), episodes.start, state))
        for recorder in self.recorders:
            episodes = recorder.restart(episodes, rows)
        if self.has_market and episodes.noise.shape[-1] != self.problem.n_products + 2:
            # Kernels check no bounds.
            raise ValueError("These episodes have no market states. Use draw_episodes.")
        if self._extras.size:
            self._extras[chosen] = self.dynamics.extras
        first = 0 if start.period is None else start.period[chosen]
        if rows is None or len(rows) == self.count:
            self.state[:] = self._start[:] = episodes.start
            self.period[:] = self.first[:] = first
            self._seen.fill(0)
            self.replace_shocks(episodes)
            self.started, self.finished = True, 0
        else:
            self.state[rows] = self._start[rows] = episodes.start
            self.period[rows] = self.first[rows] = first
            self._customers[rows], self._noise[rows] = episodes.customers, episodes.noise
            self.finished = int(self.done().sum())

    def replace_shocks(self, episodes: Episodes) -> None:
        """Meet the shocks of these episodes from now on, keeping the states."""
        if self.count == 1:  # `step_one` holds on to these arrays
            self._customers[:], self._noise[:] = episodes.customers, episodes.noise
        else:
            self._customers, self._noise = episodes.customers, episodes.noise

    def done(self) -> NDArray[np.bool_]:
        """Return which episodes have ended."""
        return self.period == self.dynamics.length

    @property
    def learns(self) -> bool:
        """Whether the states' beliefs are kept up to date, which slows a step."""
        return self.tracks_belief or self.encoding.observes != "sales" or bool(self.recorders)

    def markets(self, row: Any = None, period: Any = None) -> Rows:
        """Return the market's true state, by default now in every row."""
        if row is None:
            row, period = self._rows, self.period
        noise = self._noise[row, np.minimum(period, self.problem.horizon - 1)]
        return np.where(period < self.problem.horizon, true_state(noise), true_state(noise, 1))

    def observe(self) -> Observations:
        """Return the observations of the current states."""
        observations, dynamics = np.zeros(self._observation_shape, np.float32), self.dynamics
        episodes = self._rows, self.state, self._extras, self.period
        dynamics.observe(dynamics.units, self._clock, *episodes, observations)
        return observations

    def opening(self) -> Floats:
        """Return the outcome that a reset reports: the state, and zero for all else."""
        outcome, layout = np.zeros(self._outcome_shape), self.problem.state
        outcome[0] = layout.stock(self.state)
        if self._waits:
            outcome[self.keys.index("on_order")] = layout.on_order(self.state)
        return outcome

    def step(self, actions: Floats) -> tuple[Observations, Floats, Floats]:
        """Return new arrays of observations, rewards and the outcome.

        A row that had already ended gets a reward of zero, and its outcome is left unset.
        """
        observations = np.zeros(self._observation_shape, np.float32)
        rewards, padded = np.zeros(self.count), np.empty(self._padded_shape)
        outcome = padded[:, : self.count]
        arrays = self._arrays(actions, observations, rewards, padded)
        self._advance(self.dynamics.advance, arrays, actions, outcome)
        return observations, rewards, outcome

    def step_one(self, action: Any) -> tuple[Observations, float, Floats]:
        """Step a batch of one, with as few calls as can be. The outcome (key, J) is reused.

        Whether it `learns` is settled by the first call.
        """
        if not self._single:
            self._single = self._bind()
        advance, arrays, shape, actions, observation, rewards, outcome, rows = self._single
        if type(action) is np.ndarray and action.shape == shape and action.dtype in _NUMERIC:
            actions[...] = action
        elif isinstance(action, Decision):
            actions.fill(0)
            self._advance(partial(self._play, rewards, outcome), action, actions, outcome)
            observation[:] = self.observe()[0]  # the next step writes only what changes
            return observation.copy(), rewards.item(), rows
        else:
            actions[:] = self.checked_actions(action, single=True)
        self._advance(advance, arrays, actions, outcome)
        return observation.copy(), rewards.item(), rows

    def _play(self, rewards: Floats, outcome: Floats, decision: Decision) -> int:
        """Advance a batch of one by the model's definition: no action's scale rounds or clips."""
        problem, t, state = self.problem, int(self.period[0]), self.state
        decision, noise = checked_decision(problem, t, state, decision), self._noise[:, t]
        levels, shares, prices = decision.order_up_to, decision.shares, decision.prices
        ledger = transition(problem, t, state, levels, shares, self._customers[:, t], noise)
        entries: dict[str, Any] = vars(ledger).copy()
        entries["true_shares"] = true_shares(problem, shares, prices, noise)
        outcome[:] = [entries[key] for key in self.keys]
        rewards[:] = paid(problem, t, state, ledger, *self.dynamics._arguments[1:3])
        if self.encoding.shows_sales:
            sold: Any = entries.get("sales", ledger.demand)
            unit = self.encoding.stock_unit
            last = np.vstack([prices, problem.state.shelf(state, ledger.order), sold])
            self._extras[:] = (
                last.ravel() if self.encoding.raw else till.encoded(problem, unit, last)
            )
        self.state[:], self.period[:] = ledger.state, t + 1
        return int(self.done().sum())

    def _bind(self) -> tuple[Any, ...]:
        actions, rewards = np.zeros((1, self.encoding.action_size)), np.zeros(1)
        seen, outcome = self._seen, np.zeros(self._outcome_shape)
        arrays = self._arrays(actions, seen, rewards, outcome)
        advance, shape = self.dynamics.direct(arrays), self.encoding.action_shape
        return advance, arrays, shape, actions, seen[0], rewards, outcome, outcome[:, 0]

    def _arrays(self, *last: Any) -> tuple[Any, ...]:
        """Return the fields of a kernel's `Step`, given the last four."""
        episodes = self._customers, self._noise, self.state, self.period, self._extras, self.learns
        return self._fixed + episodes + last

    def _advance(self, advance: Any, given: Any, actions: Floats, outcome: Floats) -> None:
        if not self.started:
            raise ResetNeeded("No episode has started. Call reset() before step().")
        for recorder in self.recorders:
            recorder.look(self)
        if finishing := advance(given):
            if finishing < 0:
                fault = "is outside the action space" if self.encoding.discrete else "contains NaN"
                raise InputError(
                    f"action {fault}, so no step was taken. Give {self.encoding.action_advice}."
                )
            self.finished += finishing
        for recorder in self.recorders:
            recorder.record(actions, outcome)
        if self._history is not None:
            self._history[self._steps % len(self._history)] = outcome
            self._steps += 1

    def history(self, row: int) -> tuple[Floats, Ledger]:
        """Return a row's starting state, and the periods played since as arrays (period, J)."""
        assert self._history is not None
        steps = np.arange(self.first[row] - self.period[row], 0) + self._steps
        steps %= len(self._history)
        played = dict(zip(self.keys, self._history[steps, :, row].swapaxes(0, 1), strict=True))
        if not self.problem.has_frictions:
            return self._start[row].copy(), Ledger(**played)
        played.pop("true_shares", None)
        ledger = PerishableLedger if "waste" in played else FrictionLedger
        return self._start[row].copy(), ledger(**played, following=None)
