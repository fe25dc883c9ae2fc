"""Pricing and inventory control for substitutable products, as Gymnasium environments."""

from subst_env.categories import make_category
from subst_env.envs import SubstEnv, SubstFamilyEnv, SubstVectorEnv, register
from subst_env.envs.encoding import (
    decode_action,
    decode_observation,
    encode_action,
    encode_observation,
)
from subst_env.envs.registration import register_builtins as _register_builtins
from subst_env.envs.text import TextWrapper
from subst_env.errors import InputError, ProblemError
from subst_env.families.drawn import make_problem
from subst_env.families.family import Family, load_family
from subst_env.families.suites import suite_names
from subst_env.io.loading import load_problem, load_suite, scenario_names
from subst_env.model.choice import Choice
from subst_env.model.decision import Decision
from subst_env.model.distributions import Distribution
from subst_env.model.problem import Problem
from subst_env.model.registry import register_model
from subst_env.moved import forward_old_paths as _forward_old_paths
from subst_env.moved import unlinked_layers as _unlinked_layers

__version__ = "0.1.0"

__all__ = [
    "Choice",
    "Decision",
    "Distribution",
    "Family",
    "InputError",
    "Problem",
    "ProblemError",
    "SubstEnv",
    "SubstFamilyEnv",
    "SubstVectorEnv",
    "TextWrapper",
    "decode_action",
    "decode_observation",
    "encode_action",
    "encode_observation",
    "load_family",
    "load_problem",
    "load_suite",
    "make_category",
    "make_problem",
    "register",
    "register_model",
    "scenario_names",
    "suite_names",
]

__path__.extend(_unlinked_layers())
_forward_old_paths()
_register_builtins()
