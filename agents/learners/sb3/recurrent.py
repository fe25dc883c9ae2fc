"""sb3-contrib's RecurrentPPO, which learns what to remember of the sales in a hidden market."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from subst_env.agents.learners.networks import Recurrent, dense, ending, gates_of, spread_over_stock
from subst_env.agents.learners.sb3.ppo import OnPolicyLearner, PPOSettings
from subst_env.agents.learners.settings import Settings, setting
from subst_env.agents.records import MODEL_FREE
from subst_env.envs.encoding import Encoding
from subst_env.errors import InputError
from subst_env.model.problem import Problem

FORGET_BIAS = 2.0
"""A cell starts by keeping about 88% of its content each period."""


@dataclass(frozen=True)
class RecurrentSettings(PPOSettings):
    cells: int = setting(32, 1, 1024)


class RecurrentLearner(OnPolicyLearner):
    """The actor and the critic each read the episode so far through an LSTM of their own.

    A round of an infinite horizon is too short a memory, so it does not claim that feature.
    """

    name, track, default_rounds = "ppo-recurrent", MODEL_FREE, 150
    defaults = RecurrentSettings(
        "discrete", smooth=False, depth=1, learning_rate=6e-3, gae_lambda=0.7
    )
    fixed = "smooth", "network"
    entropy = 0.3  # it must first learn what sales mean
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        *("shelf life", "packs", "listed demand", "seen market", "hidden market"),
    )

    @classmethod
    def settings_for(cls, problem: Problem) -> Settings:
        return cls.defaults.with_round_of(4096, problem)

    @classmethod
    def check(cls, problem: Problem) -> None:
        if not problem.hidden:
            raise InputError(
                f"{cls.name} is for hidden markets. The observation of {problem.name!r} is its "
                "whole state, so there is nothing to remember. Use ppo-model-free."
            )
        recurrent_ppo()

    @classmethod
    def memory(cls, problem: Problem, settings: RecurrentSettings) -> dict[str, int]:
        """Every step of a round keeps both states of both LSTMs."""
        kept = 4 * settings.cells * settings.round_steps(problem)
        return super().memory(problem, settings) | {"cells": kept}

    @classmethod
    def build_network(cls, problem: Problem, settings: RecurrentSettings) -> Recurrent:
        encoding, cells = settings.encoding(problem), settings.cells
        size = encoding.action_size + gates_of(problem)
        head = dense(cells, size, settings.width, settings.depth, settings.activation)
        return Recurrent(
            nn.LSTM(encoding.observation_size, cells), ending(head, encoding, settings)
        )

    def __init__(self, problem: Problem, settings: RecurrentSettings, device: torch.device) -> None:
        kind, policy_class = recurrent_ppo()
        own = {"lstm_hidden_size": settings.cells}
        policy = self.build_policy(
            kind, problem, settings, own, device=device, policy_class=policy_class
        )
        for lstm in (policy.lstm_actor, policy.lstm_critic):
            _start_attentive(lstm, self.encoding)
        self.network = Recurrent(policy.lstm_actor, self.dense_actor(policy))
        self.parts |= {"policy": policy, "optimizer": policy.optimizer}


@torch.no_grad()
def _start_attentive(lstm: Any, encoding: Encoding) -> None:
    """Start an LSTM with the sharp features of our other first layers, and slow to forget."""
    first = nn.Linear(lstm.input_size, 4 * lstm.hidden_size)
    spread_over_stock(first, encoding)
    lstm.weight_ih_l0.copy_(first.weight)
    lstm.bias_ih_l0.copy_(first.bias)
    lstm.bias_hh_l0.view(4, -1)[1] = FORGET_BIAS


@cache
def recurrent_ppo() -> tuple[Any, Any]:
    """Return the algorithm and its policy's class. An earlier `train` extra lacked them."""
    try:
        from sb3_contrib import RecurrentPPO
        from sb3_contrib.ppo_recurrent import MlpLstmPolicy
    except ModuleNotFoundError:
        raise InputError("ppo-recurrent needs sb3-contrib. Run: pip install sb3-contrib") from None

    class WholeSequences(MlpLstmPolicy):
        @staticmethod
        def _process_sequence(
            features: Tensor, lstm_states: Any, episode_starts: Tensor, lstm: nn.LSTM
        ) -> Any:
            """Sequences are cut where episodes start, so the LSTM can take each in one call."""
            starts = episode_starts.reshape(lstm_states[0].shape[1], -1)[:, :1]
            hidden, cell = ((1 - starts) * each for each in lstm_states)
            return MlpLstmPolicy._process_sequence(
                features, (hidden, cell), 0 * episode_starts, lstm
            )

    return RecurrentPPO, WholeSequences
