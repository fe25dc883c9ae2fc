"""The agents that are built on Stable-Baselines3."""

from subst_env.agents.learners.sb3.ppo import PPOLearner, ppo_learner
from subst_env.agents.learners.sb3.replay import DQNLearner, SACLearner, TD3Learner
from subst_env.agents.learners.sb3.untuned import UntunedDQN, UntunedPPO

__all__ = [
    "DQNLearner",
    "PPOLearner",
    "SACLearner",
    "TD3Learner",
    "UntunedDQN",
    "UntunedPPO",
    "ppo_learner",
]
