"""PPO with credit assigned product by product.

Among 50 products, 98% of the noise in a reward is the other products'. So each product gets its own
reward, value, advantage and clipped ratio. Its reward is its own shaped cash, less what its
customers would have earned elsewhere. Under logit, each price holds a term
ln(1 - Q) / sensitivity_k, so a share q_j costs the others

    ln(1 + q_j / (1 - Q)) * sum over k != j of sales_k / sensitivity_k.

That uses the model, as `smooth` does. Fixed shares cost the others nothing. Under switching, a
product that turns customers away gets no credit for what they buy instead.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from subst_env.agents.learners.draws import Draws
from subst_env.agents.learners.learner import (
    OPTIMIZERS,
    Learner,
    Rounds,
    critic_discount,
    descend,
    minibatches,
)
from subst_env.agents.learners.networks import Gate, gated, gates_of
from subst_env.agents.learners.sb3.shared import SharedPolicy
from subst_env.arrays import Floats, total
from subst_env.envs.batch import Batch
from subst_env.model.choice import Logit
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of

DRAWS = 6
"""The draws behind each mean reward. Every product is a sample, so few are needed."""
_COSTS = "purchase", "holding", "backlog", "order", "lost_sale", "waste"


def can_credit(problem: Problem, settings: Any) -> bool:
    """Tell whether a product's effect on the others' rewards is known."""
    by_share = isinstance(problem.choice, Logit) and settings.actions == "shares"
    return settings.smooth and (by_share or "fixed choice" in problem.features)


def credits(problem: Problem, period: int, state: Floats, outcome: dict[str, Floats]) -> Floats:
    """Return each product's undiscounted reward (..., J), from the entries of a ledger."""
    position = outcome["inventory"] + outcome.get("on_order", 0)
    income = outcome["revenue"] + problem.next_purchase[period] * position
    if isinstance(choice := problem.choice, Logit):
        shares, sales = outcome["shares"], outcome.get("sales", outcome["demand"])
        exposed = sales / choice.price_sensitivity
        outside = (1 - total(shares)).clip(min=1e-3)
        income -= np.log1p(shares / outside) * (total(exposed) - exposed)
    opening = problem.purchase[period] * problem.state.position(state)
    costs = sum(outcome.get(f"{name}_cost", 0) for name in _COSTS)
    return problem.discount * income - opening - costs


class CreditedPPO(Learner):
    """A round is one rollout and its epochs."""

    def __init__(self, problem: Problem, settings: Any, device: torch.device) -> None:
        self.settings, self.device, encoding = settings, device, settings.encoding(problem)
        self.problem = problem = encoding.problem
        self.gates, count = gates_of(problem), settings.episodes
        spaces = encoding.spaces()[0], Box(-1, 1, (encoding.action_size + self.gates,))
        self.policy = policy = SharedPolicy(
            spaces[0],
            spaces[1],
            lambda _: settings.learning_rate,
            problem,
            settings.width,
            settings.depth,
            settings.activation,
            settings.log_std,
            optimizer_class=OPTIMIZERS[settings.optimizer],
        ).to(device)
        self.actor, self.critic = policy.mlp_extractor.actor, policy.mlp_extractor.critic
        self.network = nn.Sequential(self.actor, Gate(problem))
        self.batch = Batch(encoding, count, "shaped", False)
        self.draws = Draws(encoding, (count, 1, DRAWS), "shaped")
        self.rounds = Rounds(problem, count)
        self.parts = {"policy": policy, "optimizer": policy.optimizer} | self.rounds.parts
        scales = scales_of(problem)
        self.money = scales.money * scales.stock / scales.stock.sum()

    def advance(self, seed: int, learning_rate: float) -> dict[str, float]:
        rng, settings = np.random.default_rng(seed), self.settings
        played = self._play(rng)
        for rows in minibatches(len(played[0]), settings, rng):
            seen, actions, earlier, advantages, returns = (each[rows] for each in played)
            ratio = (self._log_chance(actions, self.actor(seen)) - earlier).exp()
            clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
            loss = -torch.minimum(ratio * advantages, clipped * advantages).mean()
            value_loss = ((self.critic(seen) - returns) ** 2).mean()
            (loss + value_loss / 2).backward()
            descend(self.policy.optimizer, learning_rate, 0.5)
        figures = {"policy_gradient_loss": loss, "value_loss": value_loss}
        figures["std"] = self.policy.log_std.exp().mean()
        return {f"train/{name}": value.item() for name, value in figures.items()}

    @torch.no_grad()
    def _play(self, rng: np.random.Generator) -> list[Tensor]:
        """Return every step's observation and action, and each product's part of the rest."""
        problem, batch, discount = self.problem, self.batch, critic_discount(self.problem)
        batch.restart(self.rounds.draw(rng))
        seen, steps = torch.from_numpy(batch.observe()).to(self.device), []
        for t in range(problem.horizon):
            mean, state = self.actor(seen), batch.state.copy()
            noise = mean.new_tensor(rng.standard_normal(mean.shape))
            action = mean + noise * self.policy.log_std.exp()
            box = np.ascontiguousarray(gated(action.cpu().numpy().astype(np.float64), self.gates))
            drawn = self.draws.play(state, t, box, rng).outcome
            reward = credits(problem, t, state, {key: drawn[key].mean((1, 2)) for key in drawn})
            reward = mean.new_tensor(reward / self.money)
            steps.append((seen, action, self._log_chance(action, mean), self.critic(seen), reward))
            seen = torch.from_numpy(batch.step(box)[0]).to(self.device)
        self.rounds.stop_at(batch.state)
        observations, actions, chances, values, rewards = map(torch.stack, zip(*steps, strict=True))
        continuation = torch.cat([values[1:], self.critic(seen)[None] * problem.infinite])
        # Constants change no decision, so the critic need not learn a product's usual reward.
        advantages = rewards + discount * continuation - values
        advantages -= advantages.mean(1, keepdim=True)
        for t in reversed(range(problem.horizon - 1)):
            advantages[t] += discount * self.settings.gae_lambda * advantages[t + 1]
        scaled = advantages / (advantages.std() + 1e-8)
        parts = observations, actions, chances, scaled, values + advantages
        return [part.flatten(0, 1) for part in parts]

    def _log_chance(self, action: Tensor, mean: Tensor) -> Tensor:
        """Return the log density (n, J) of each product's entries, up to a constant."""
        log_std = self.policy.log_std
        each = -(((action - mean) / log_std.exp()) ** 2) / 2 - log_std
        return each.unflatten(1, (-1, self.problem.n_products)).sum(1)
