"""Learners: training, saving and loading. They need the `train` extra."""

from subst_env.agents.agent import Agent, load_agent
from subst_env.agents.records import run_record, write_results
from subst_env.agents.settings import AGENTS
from subst_env.agents.simulator import Rollout, Simulator
from subst_env.agents.training import train
from subst_env.agents.vec_env import SubstVecEnv

__all__ = [
    "AGENTS",
    "Agent",
    "Rollout",
    "Simulator",
    "SubstVecEnv",
    "load_agent",
    "run_record",
    "train",
    "write_results",
]
