"""The native Stable-Baselines3 vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from subst_env.arrays import Floats
from subst_env.envs.base import BatchEnv
from subst_env.envs.batch import Observations, Rows
from subst_env.envs.display.renderer import METADATA
from subst_env.envs.labels import note_wrappers
from subst_env.envs.starts import Start
from subst_env.errors import InputError, whole_number
from subst_env.io.loading import ProblemLike

__all__ = ["SubstVecEnv"]


class SubstVecEnv(BatchEnv, VecEnv):
    """`num_envs` copies of `SubstEnv`, stepped in one compiled call and restarted as each ends.

    Wrap it in `VecMonitor` to log episode returns.

    Args:
        problem: As in `SubstEnv`.
        num_envs: How many copies there are.
        actions: As in `SubstEnv`.
        reward: As in `SubstEnv`.
        discounted: As in `SubstEnv`.
        render_mode: As in `SubstEnv`.
        infos: False leaves the inventory, prices and so on out of the info dicts, which cost far
            more than the step itself. "terminal_observation" is still there when an episode ends.
        seed: The same as calling `seed()`. One seed starts one stream for the whole batch.
        wide: Actions near 0 move shares or prices three times as far, as our own agents' do.
        observe: As in `SubstEnv`.
        reveal: As in `SubstEnv`.
        units: As in `SubstEnv`.
        limits: As in `SubstEnv`.
    """

    def __init__(
        self,
        problem: ProblemLike = "overstock",
        num_envs: int = 1,
        *,
        actions: str | None = None,
        reward: str = "cash",
        discounted: bool | None = None,
        render_mode: str | None = None,
        infos: bool = True,
        seed: int | None = None,
        wide: bool = False,
        observe: str | None = None,
        reveal: bool = False,
        units: str = "scaled",
        limits: Mapping[str, Any] | None = None,
    ) -> None:
        settings = actions, reward, discounted, render_mode, infos, observe, reveal, units, limits
        spaces = self._set_up(problem, num_envs, *settings, wide=wide)
        super().__init__(self._batch.count, *spaces)
        self.metadata = dict(METADATA)
        self._rng = np.random.default_rng()
        self._pending: Any = None
        if seed is not None:
            self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Set the seed of the next `reset`."""
        return super().seed(None if seed is None else whole_number("seed", seed, 0))

    def reset(self) -> Observations:
        """Start new episodes, with what `seed` and `set_options` were last given."""
        if len(self._options) != self.num_envs:
            raise InputError(
                f"There are {len(self._options)} option dicts for {self.num_envs} environments. "
                "Give set_options one each, or a single dict."
            )
        starts = [self._batch.checked_start(options, 1) for options in self._options]
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        note_wrappers(self)
        states, periods = np.full_like(self._batch.state, np.nan), 0 * self._batch.period
        for row, (state, period, _) in enumerate(starts):
            states[row] = np.nan if state is None else state[0]
            periods[row] = 0 if period is None else period[0]
        markets = None
        if any(start.market is not None for start in starts):
            prior = [self.problem.state.prior]
            markets = np.vstack([prior if own.market is None else own.market for own in starts])
        return self._restart(np.arange(self.num_envs), Start(states, periods, markets))

    def step_async(self, actions: np.ndarray) -> None:
        self._pending = actions

    def step_wait(self) -> VecEnvStepReturn:
        batch = self._batch
        observations, rewards, outcome = batch.step(batch.checked_actions(self._pending))
        dones = batch.done()
        infos = self._infos(outcome)
        if self.infos or batch.finished:
            for info, done in zip(infos, dones.tolist(), strict=True):
                info["TimeLimit.truncated"] = done and not batch.terminates
        if self.render_mode == "human":
            self.render()
        if batch.finished:
            rows = np.flatnonzero(dones)
            for row in rows.tolist():
                infos[row]["terminal_observation"] = observations[row]
            observations = self._restart(rows, Start())
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> Sequence[np.ndarray | None]:
        if self.render_mode != "rgb_array":
            return [None] * self.num_envs
        return self.env_method("render")

    def render(self, mode: str | None = None) -> Any:
        """Return the pictures tiled, or the texts joined. In "human" mode, show the first copy."""
        if mode in (None, self.render_mode):
            if self.render_mode == "human":
                return self._renderer.render(self._batch, 0)
            if self.render_mode == "ansi":
                return "\n".join(self.env_method("render"))
        return super().render(mode)

    def close(self) -> None:
        self._renderer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self, attr_name)
        if isinstance(getattr(BatchEnv, attr_name, None), property):  # a part of the state
            return [value[row] for row in self._get_indices(indices)]
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(
            f"Cannot set {attr_name!r}: the copies in a SubstVecEnv are not separate objects. "
            "Make a new one, or use set_options({'inventory': ...}) for the next start."
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        if method_name != "render":
            raise AttributeError(
                f"Cannot call {method_name!r}: the copies in a SubstVecEnv are not separate "
                "objects. Use make_vec_env('subst_env:SubstEnv-v0') for ones that are."
            )
        return [self._renderer.render(self._batch, row) for row in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _restart(self, rows: Rows, start: Start) -> Observations:
        self._batch.restart(self._batch.draw(self._rng, rows, start), rows, start)
        opening = self._infos(self._batch.opening())
        for row in rows.tolist():
            self.reset_infos[row] = opening[row]
        return self._batch.observe()

    def _infos(self, outcome: Floats) -> list[dict[str, Any]]:
        if not self.infos:
            return [{} for _ in range(self.num_envs)]
        columns = self._told(outcome)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
