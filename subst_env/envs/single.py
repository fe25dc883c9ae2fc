"""The Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.error import ResetNeeded

from subst_env.envs.base import BatchEnv
from subst_env.envs.batch import Observations
from subst_env.envs.display.renderer import METADATA
from subst_env.envs.labels import note_wrappers
from subst_env.envs.registration import JsonSpec
from subst_env.envs.starts import Start
from subst_env.errors import whole_number
from subst_env.io.loading import ProblemLike


class SubstEnv(BatchEnv, gym.Env[Observations, Any]):
    """Price and stock J substitutable products for T periods (Song and Xue, 2007).

    ## Actions
    `Box(-1, 1, (2J,))`: a stock target for each product, then a market share (or a price) for
    each; under fixed choice, the targets alone. Zeros are an ordinary decision, and a stock entry
    of -1 orders nothing. Entries outside the box are clipped. Whole-unit problems with a ladder or
    fixed prices can also have `MultiDiscrete` or `Discrete` actions, with `action_masks()`.
    `subst_env.decode_action` gives the decision in units and money.

    ## Observations
    asinh(amount / usual demand) for each product's stock, each amount on order and each age of
    stock that expires, the fraction of the horizon that has passed, and a one-hot period. An
    infinite horizon has neither clock. `subst_env.decode_observation` inverts it.
    A market adds what `observe` says, before the clocks.

    ## Reward
    The period's cash flow, discounted to the first period, with salvage in the last step. The
    plain sum over an episode is the objective.

    ## Start
    Drawn as the problem says, or given by `reset(options={"inventory": [...], "pipeline": [...]})`,
    with "ages" if stock expires, in period 0 or in the options' "period".
    A seed fixes the start and all the noise, whatever the actions.

    ## End
    `terminated` after T steps. With an infinite horizon, `truncated` after the episode length.

    ## Info
    Float64 arrays (J,), undiscounted: inventory (that starts the next period), order, shares,
    prices, demand, revenue, purchase_cost, holding_cost, backlog_cost and salvage. Frictions add
    sales, lost_sales, switched, on_order, order_cost and lost_sale_cost, and a shelf life waste and
    waste_cost. At reset all but inventory and on_order are zero. Discrete actions add action_mask:
    `action_masks()` as int8.

    Args:
        problem: A scenario's name, a path, a dict or a `Problem`.
        actions: "shares", "prices", "discrete" or "indexed". It is "shares" by default, and
            "prices" in a hidden market.
        reward: "cash"; "shaped", which values leftovers at the next period's cost; or "scaled",
            which is that less its usual amount, in units of about a period's margin. All have the
            same optimal policy, and the last is the easiest to learn from.
        discounted: False leaves discounting to the agent's gamma. It is True by default, unless
            the horizon is infinite.
        render_mode: "ansi", "rgb_array" or "human".
        infos: False leaves `info` empty, which makes a step much quicker.
        observe: What an observation adds in a market. "sales", the default if it is hidden, is the
            last period's prices, shelf and sales. "belief" is the chance of each state. "state" is
            the state, one-hot, and makes a hidden market a seen one.
        reveal: True adds `info["market"]`, the number of the state now. A hidden market's `info`
            and rendering then have the true shares and demand, which they otherwise leave out.
        units: "raw" gives observations in units and money, and takes orders and prices. The
            default, "scaled", tells an agent the size of the market.
        limits: In raw units, "max_order", "min_price" and "max_price": a number, or one for each
            product. By default they are the capacity, and the ladder's ends or the price bounds.
    """

    metadata = METADATA
    spec = JsonSpec()
    _shown = 0

    def __init__(
        self,
        problem: ProblemLike = "overstock",
        *,
        actions: str | None = None,
        reward: str = "cash",
        discounted: bool | None = None,
        render_mode: str | None = None,
        infos: bool = True,
        observe: str | None = None,
        reveal: bool = False,
        units: str = "scaled",
        limits: Mapping[str, Any] | None = None,
    ) -> None:
        settings = actions, reward, discounted, render_mode, infos, observe, reveal, units, limits
        self.observation_space, self.action_space = self._set_up(problem, 1, *settings)
        self._batch.tracks_belief = True  # for one copy it is a small part of a step
        self.metadata = dict(METADATA)  # some vector wrappers write into it

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start an episode. Options: inventory, pipeline, ages, period, belief and market."""
        batch = self._batch
        start = batch.checked_start(options, 1)
        if seed is not None:
            super().reset(seed=whole_number("seed", seed, 0))
        batch.restart(batch.draw(self.np_random, [0], start), None, start)
        note_wrappers(self)
        if self.render_mode == "human":
            self.render()
        return batch.observe()[0], self._told(batch.opening()[:, 0]) if self.infos else {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Play an action, or a `Decision` as it stands. An error leaves the state as it was."""
        batch = self._batch
        if batch.finished:
            raise ResetNeeded("The episode has ended. Call reset() before the next step().")
        observation, reward, outcome = batch.step_one(action)
        if self.render_mode == "human":
            self.render()
        info = self._told(outcome.copy()) if self.infos else {}
        if batch.finished:
            return observation, reward, batch.terminates, not batch.terminates, info
        return observation, reward, False, False, info

    def resample(self, seed: int) -> None:
        """Draw new shocks for the rest of the episode, so that a copy cannot see ahead.

        A hidden market's state is drawn again too, from the belief.
        """
        super().reset(seed=whole_number("seed", seed, 0))
        batch = self._batch
        now = Start(None, batch.period, self.belief[None] if self.observe else None)
        batch.replace_shocks(batch.draw(self.np_random, [0], now))

    def render(self) -> Any:
        """Return the episode so far as text or as a picture, or show it in a window."""
        return self._renderer.render(self._batch, 0)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def _visit(self, function: Any, *arguments: Any) -> Any:
        """Call a function on this environment: how scoring reaches one in another process."""
        return function(self, *arguments)
