"""Learners: training, saving and loading. They need the `train` extra.

Names are imported on first use, so that scoring a plain function does not need torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subst_env.agents.agent import Agent, load_agent
    from subst_env.agents.callback import GapCallback
    from subst_env.agents.learners.sb3.shared import SharedPolicy
    from subst_env.agents.learners.settings import AGENTS, agents_for, track_of
    from subst_env.agents.records import run_record, write_results
    from subst_env.agents.simulator import Rollout, Simulator
    from subst_env.agents.training import train
    from subst_env.agents.vec_env import SubstVecEnv

__all__ = [
    "AGENTS",
    "Agent",
    "GapCallback",
    "Rollout",
    "SharedPolicy",
    "Simulator",
    "SubstVecEnv",
    "agents_for",
    "load_agent",
    "run_record",
    "track_of",
    "train",
    "write_results",
]

_MODULES = {
    "AGENTS": "learners.settings",
    "Agent": "agent",
    "GapCallback": "callback",
    "Rollout": "simulator",
    "SharedPolicy": "learners.sb3.shared",
    "Simulator": "simulator",
    "SubstVecEnv": "vec_env",
    "agents_for": "learners.settings",
    "load_agent": "agent",
    "track_of": "learners.settings",
    "run_record": "records",
    "train": "training",
    "write_results": "records",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
