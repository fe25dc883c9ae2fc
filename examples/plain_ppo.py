"""PPO in one loop, in the manner of CleanRL, with Gymnasium's vector wrappers and nothing else.

python examples/plain_ppo.py --problem deals
subst-env benchmark deals corner-shop --agents examples/plain_ppo.py:train --seeds 2
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import typer
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from torch import nn

from subst_env.solvers import evaluate, solve

ENVS, EPOCHS, MINIBATCH, CLIP, TRACE, RATE = 128, 5, 512, 0.2, 0.8, 2e-3


def network(inputs: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    nn.init.zeros_(layers[-1].weight)  # an action of zeros is a sensible one to start from
    nn.init.zeros_(layers[-1].bias)
    return nn.Sequential(*layers)


def train(problem: Any, seed: int, steps: int = 500_000) -> Iterator[dict[str, Any]]:
    """Yield the agent after each update, with what the benchmark needs to know of it."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    envs = gym.make_vec("subst_env:SubstEnv-v0", ENVS, problem=problem, reward="scaled")
    horizon = envs.problem.horizon
    envs = RecordEpisodeStatistics(envs)  # rewards come discounted, so gamma is 1
    inputs, outputs = envs.single_observation_space.shape[0], envs.single_action_space.shape[0]
    actor, critic = network(inputs, outputs), network(inputs, 1)
    log_std = nn.Parameter(torch.full((outputs,), -1.5))
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_std], RATE)

    def policy(observations: torch.Tensor) -> torch.distributions.Distribution:
        normal = torch.distributions.Normal(actor(observations), log_std.exp())
        return torch.distributions.Independent(normal, 1)

    observation, _ = envs.reset(seed=seed)
    rounds = max(steps // (ENVS * horizon), 1)
    for done in range(rounds):
        with torch.no_grad():
            played = []
            for _ in range(horizon):  # every episode takes exactly this long
                state = torch.as_tensor(observation)
                action = policy(state).sample()
                observation, reward, _, _, info = envs.step(action.numpy())
                played.append((state, action, torch.as_tensor(reward).float()))
            observation, *_ = envs.step(action.numpy())  # the autoreset, which ignores the action

            states, actions, rewards = map(torch.stack, zip(*played, strict=True))
            values = critic(states)[..., 0]
            advantages = rewards - values
            for t in reversed(range(horizon - 1)):
                advantages[t] += values[t + 1] + TRACE * advantages[t + 1]
            scores = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            batch = states, actions, policy(states).log_prob(actions), scores, advantages + values
            batch = [part.flatten(0, 1) for part in batch]

        optimiser.param_groups[0]["lr"] = RATE * (1 - done / rounds)
        for _ in range(EPOCHS):
            for rows in torch.randperm(ENVS * horizon).split(MINIBATCH):
                state, action, before, score, target = (part[rows] for part in batch)
                ratio = (policy(state).log_prob(action) - before).exp()
                gain = torch.minimum(ratio * score, ratio.clamp(1 - CLIP, 1 + CLIP) * score)
                optimiser.zero_grad()
                ((critic(state)[:, 0] - target).square() - gain).mean().backward()
                optimiser.step()
        if done % 40 == 0:
            print(f"Seed {seed}, update {done}: mean return {np.mean(info['episode']['r']):.2f}")
        facts = {"steps": (done + 1) * ENVS * horizon, "track": "model-free", "reward": "scaled"}
        yield {"policy": nn.Sequential(actor, nn.Hardtanh()), "batched": True} | facts


def main(problem: str = "overstock", steps: int = 500_000) -> None:
    *_, last = train(problem, 0, steps)
    print(evaluate(last["policy"], solve(problem), batched=True))


if __name__ == "__main__":
    typer.run(main)
