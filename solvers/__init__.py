"""Optimal and baseline policies, bounds and regret."""

from subst_env.solvers.algorithms import branching, pooling
from subst_env.solvers.baselines import base_stock, myopic
from subst_env.solvers.estimate import Estimate
from subst_env.solvers.evaluation import Evaluation, evaluate
from subst_env.solvers.methods import solve
from subst_env.solvers.policy import Policy, random_policy
from subst_env.solvers.solution import Solution
from subst_env.solvers.stage import AccuracyWarning
from subst_env.solvers.storage import load_solution

__all__ = [
    "AccuracyWarning",
    "Estimate",
    "Evaluation",
    "Policy",
    "Solution",
    "base_stock",
    "branching",
    "evaluate",
    "load_solution",
    "myopic",
    "pooling",
    "random_policy",
    "solve",
]
