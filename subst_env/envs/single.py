"""The Gymnasium environment."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.envs.batch import Batch, Observations, restore
from subst_env.envs.display.renderer import METADATA, Renderer
from subst_env.errors import whole_number
from subst_env.io.loading import ProblemLike
from subst_env.model.shocks import draw_episodes


class SubstEnv(gym.Env[Observations, Any]):
    """Price and stock J substitutable products for T periods (Song and Xue, 2007).

    ## Actions
    `Box(-1, 1, (2J,))`: a stock target for each product, then a market share (or a price) for
    each. Zeros are an ordinary decision, and a stock entry of -1 orders nothing. Entries outside
    the box are clipped. `subst_env.decode_action` gives the decision in units and money.

    ## Observations
    J + 1 + T numbers: asinh(inventory / usual demand) for each product, the fraction of the
    horizon that has passed, and a one-hot period. `subst_env.decode_observation` inverts it.

    ## Reward
    The period's cash flow, discounted to the first period, with salvage in the last step. The
    plain sum over an episode is the objective.

    ## Start
    Drawn as the problem says, or given by `reset(options={"inventory": [...]})`. A seed fixes the
    start and all the noise, whatever the actions.

    ## End
    `terminated` after T steps. Nothing is ever truncated.

    ## Info
    Float64 arrays (J,), undiscounted: inventory (after demand), order, shares, prices, demand,
    revenue, purchase_cost, holding_cost, backlog_cost and salvage. At reset all but the inventory
    are zero.

    ## Arguments
    - `problem`: a scenario's name, a path, a dict or a `Problem`.
    - `actions`: "shares" or "prices".
    - `reward`: "cash", or "shaped", which values leftovers at the next period's cost. It has the
      same optimal policy, lowers the return by the cost of the starting stock, and is easier to
      learn.
    - `discounted`: False leaves discounting to the agent's gamma.
    - `render_mode`: "ansi", "rgb_array" or "human".
    """

    metadata = METADATA

    def __init__(
        self,
        problem: ProblemLike = "overstock",
        *,
        actions: str = "shares",
        reward: str = "cash",
        discounted: bool = True,
        render_mode: str | None = None,
    ) -> None:
        self._renderer = Renderer(render_mode)
        self._batch = Batch(problem, 1, actions, reward, discounted, bool(render_mode))
        self.problem = self._batch.problem
        self.actions, self.reward, self.discounted = actions, reward, discounted
        self.render_mode = render_mode
        self.metadata = dict(METADATA)  # some vector wrappers write into it
        self.observation_space, self.action_space = self._batch.spaces()
        self._action_shape = (2 * self.problem.n_products,)

    @property
    def inventory(self) -> Floats:
        """The stock of each product now. Negative is backlog."""
        return self._batch.inventory[0].copy()

    @property
    def period(self) -> int:
        """The period that the next step plays, counting from 0."""
        return int(self._batch.period[0])

    @property
    def spec(self) -> EnvSpec | None:
        """How to make this environment again. It can always be written as JSON."""
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and not isinstance(spec.kwargs.get("problem", ""), str):
            spec = replace(spec, kwargs=spec.kwargs | {"problem": self.problem.to_dict()})
        self._spec = spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start an episode. The one option is "inventory"."""
        batch = self._batch
        start = batch.checked_start(options, 1)
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        episode = draw_episodes(self.problem, self.np_random, 1)
        batch.restart(episode if start is None else replace(episode, start=start))
        if self.render_mode == "human":
            self.render()
        return batch.observe()[0], _info(batch.opening())

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Play one period. An error leaves the state as it was."""
        batch = self._batch
        if batch.finished:
            raise ResetNeeded("The episode has ended. Call reset() before the next step().")
        actions = batch.checked_actions(action, self._action_shape)
        observations, rewards, outcome = batch.step(actions)
        if self.render_mode == "human":
            self.render()
        return observations[0], rewards.item(), batch.finished > 0, False, _info(outcome)

    def resample(self, seed: int) -> None:
        """Draw new shocks for the rest of the episode, so that a copy cannot see ahead."""
        super().reset(seed=whole_number("seed", seed, 0))
        self._batch.replace_shocks(draw_episodes(self.problem, self.np_random, 1))

    def render(self) -> Any:
        """Return the episode so far as text or as a picture, or show it in a window."""
        return self._renderer.render(self._batch, 0)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def _visit(self, function: Any, *arguments: Any) -> Any:
        """Call a function on this environment: how scoring reaches one in another process."""
        return function(self, *arguments)

    __setstate__ = restore


def _info(outcome: Floats) -> dict[str, Any]:
    # Spelled out because dict(zip(...)) is slower, and this is a sixth of a step.
    rows = outcome[:, 0]
    return {
        "inventory": rows[0],
        "order": rows[1],
        "shares": rows[2],
        "prices": rows[3],
        "demand": rows[4],
        "revenue": rows[5],
        "purchase_cost": rows[6],
        "holding_cost": rows[7],
        "backlog_cost": rows[8],
        "salvage": rows[9],
    }
