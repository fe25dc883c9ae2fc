"""The native vector environment, which `gymnasium.make_vec` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from subst_env.arrays import Floats, Mask
from subst_env.envs.base import BatchEnv
from subst_env.envs.batch import PERISHABLE_KEYS, Observations, Rows
from subst_env.envs.display.renderer import METADATA
from subst_env.envs.labels import note_wrappers
from subst_env.envs.registration import JsonSpec
from subst_env.envs.starts import AS_DRAWN, Start
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike
from subst_env.model.shocks import Episodes

_MASK_KEYS = {key: f"_{key}" for key in PERISHABLE_KEYS}


class SubstVectorEnv(BatchEnv, VectorEnv):
    """`num_envs` copies of `SubstEnv`, stepped in one compiled call.

    One integer seeds one stream for the whole batch. A list of seeds gives each copy the stream
    that `SubstEnv` has with that seed, as `SyncVectorEnv` does; resets are then slower.

    Args:
        problem: As in `SubstEnv`.
        num_envs: How many copies there are.
        actions: As in `SubstEnv`.
        reward: As in `SubstEnv`.
        discounted: As in `SubstEnv`.
        render_mode: As in `SubstEnv`.
        autoreset_mode: An `AutoresetMode` or its value.
        infos: False leaves out all of `infos` but the final observations.
        max_episode_steps: Truncate episodes after this many steps.
        observe: As in `SubstEnv`.
        reveal: As in `SubstEnv`.
        units: As in `SubstEnv`.
        limits: As in `SubstEnv`.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    spec = JsonSpec()
    _limit: int | None = None

    def __init__(
        self,
        problem: ProblemLike = "overstock",
        num_envs: int = 1,
        *,
        actions: str | None = None,
        reward: str = "cash",
        discounted: bool | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        infos: bool = True,
        max_episode_steps: int | None = None,
        observe: str | None = None,
        reveal: bool = False,
        units: str = "scaled",
        limits: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        settings = actions, reward, discounted, render_mode, infos, observe, reveal, units, limits
        spaces = self._set_up(problem, num_envs, *settings, max_episode_steps)
        self.single_observation_space, self.single_action_space = spaces
        self.num_envs, self._limit = self._batch.count, max_episode_steps
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._own_streams: dict[int, np.random.Generator] = {}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observations, dict[str, Any]]:
        """Start episodes. The options are those of `SubstEnv`, and "reset_mask" (n,)."""
        batch, mask = self._batch, np.ones(self.num_envs, bool)
        if isinstance(options, Mapping) and "reset_mask" in options:
            options = dict(options)
            mask = self._checked_mask(options.pop("reset_mask"))
        start = batch.checked_start(options, self.num_envs)
        rows = np.flatnonzero(mask)
        self._seed(seed, rows)
        batch.restart(self._draw(rows, start), rows, start)
        note_wrappers(self)
        if self.render_mode == "human":
            self.render()
        return batch.observe(), self._infos(batch.opening(), mask) if self.infos else {}

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Mask, Mask, dict[str, Any]]:
        """Play one period in every copy. An error leaves the state as it was."""
        batch, mode = self._batch, self.autoreset_mode
        restarting = batch.done() if batch.finished else None
        if restarting is not None and mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"{batch.finished} of the episodes have ended, and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated}) before the next step()."
            )
        observations, rewards, outcome = batch.step(batch.checked_actions(actions))
        ended = batch.done() if batch.finished else np.zeros(self.num_envs, bool)
        outcome, finals = outcome if self.infos else outcome[:0], {}
        if restarting is not None:
            ended &= ~restarting
        elif batch.finished and mode is AutoresetMode.SAME_STEP:
            restarting, finals = ended, self._finals(observations, outcome, ended)
        if restarting is not None:
            rows = np.flatnonzero(restarting)
            batch.restart(self._draw(rows), rows)
            observations = batch.observe()
            fresh = batch.opening()[: len(outcome)]
            some_go_on = len(rows) < self.num_envs
            outcome = np.where(restarting[:, None], fresh, outcome) if some_go_on else fresh
        if self.render_mode == "human":
            self.render()
        infos, never = self._infos(outcome), np.zeros(self.num_envs, bool)
        infos.update(finals)
        if not batch.terminates:
            return observations, rewards, never, ended, infos
        # As with `TimeLimit`, a limit that falls on the last period sets both flags.
        truncated = ended.copy() if self._limit == self.problem.horizon else never
        return observations, rewards, ended, truncated, infos

    def render(self) -> Any:
        """Return a frame for each copy. In "human" mode, show the first copy."""
        if self.render_mode in (None, "human"):
            return self._renderer.render(self._batch, 0)
        return tuple(self._renderer.render(self._batch, row) for row in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def _checked_mask(self, values: ArrayLike) -> Mask:
        mask = np.asarray(values)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(
                f"reset_mask has dtype {mask.dtype} and shape {mask.shape}. Give one True or "
                f"False for each environment: shape ({self.num_envs},)."
            )
        if not (self._batch.started or mask.all()):
            raise ResetNeeded("No episode has started. Call reset() with no reset_mask first.")
        return mask

    def _seed(self, seed: Any, rows: Rows) -> None:
        if np.ndim(seed):
            if len(seed) != self.num_envs:
                raise InputError(
                    f"There are {len(seed)} seeds for {self.num_envs} environments. Give one "
                    "each, or a single integer."
                )
            self._own_streams |= {
                row: seeding.np_random(whole_number("seed", seed[row], 0))[0]
                for row in rows.tolist()
                if seed[row] is not None
            }
        elif seed is not None:
            super().reset(seed=whole_number("seed", seed, 0))
            for row in self._own_streams.keys() & rows.tolist():
                del self._own_streams[row]

    def _draw(self, rows: Rows, start: Start = AS_DRAWN) -> Episodes:
        if not (self._own_streams and len(rows)):
            return self._batch.draw(self.np_random, rows, start)
        streams = {row: self._own_streams.get(row, self.np_random) for row in rows.tolist()}
        each = [vars(self._batch.draw(rng, [row], start)).values() for row, rng in streams.items()]
        return Episodes(*map(np.concatenate, zip(*each, strict=True)))

    def _infos(self, outcome: Floats, mask: Mask | None = None) -> dict[str, Any]:
        """Return the vector info: each key's values, and under "_key" the rows that have it."""
        if not self.infos:
            return {}
        masks = np.empty(outcome.shape[:2], bool)
        masks[:] = True if mask is None else mask
        if mask is not None and not mask.all():
            outcome = np.where(mask[:, None], outcome, 0.0)
        infos = {}
        for key, row in self._batch.told.items():
            infos[key], infos[_MASK_KEYS[key]] = outcome[row], masks[row]
        if self.reveal:
            infos["market"], infos["_market"] = self._batch.markets() * masks[0], masks[0].copy()
        if self._tells_mask:
            infos["action_mask"] = self.action_masks().view(np.int8) * masks[0, :, None]
            infos["_action_mask"] = masks[0].copy()
        return infos

    def _finals(self, observations: Observations, outcome: Floats, ended: Mask) -> dict[str, Any]:
        last = np.fromiter(observations, object, len(ended))
        last[~ended] = None
        return {
            "final_obs": last,
            "_final_obs": ended.copy(),
            "final_info": self._infos(outcome, ended),
            "_final_info": ended.copy(),
        }
