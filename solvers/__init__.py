"""Optimal and baseline policies, bounds and regret."""

from subst_env.solvers.market.rules import most_likely, never_learning, qmdp, thompson
from subst_env.solvers.paper.algorithms import branching, pooling
from subst_env.solvers.paper.structure import (
    check_assumption_3,
    check_property_d,
    check_schur_condition,
    is_inverse_m_matrix,
    is_m_matrix,
    is_strictly_ultrametric,
)
from subst_env.solvers.period.stage import AccuracyWarning
from subst_env.solvers.plain.mdp import MDP, as_mdp
from subst_env.solvers.policies.baselines import (
    base_stock,
    baselines_for,
    capped_base_stock,
    myopic,
    s_s_policy,
    waste_corrected_base_stock,
)
from subst_env.solvers.policies.policy import Policy, random_policy
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.evaluation import compare, evaluate
from subst_env.solvers.scoring.recording import RecordRegret
from subst_env.solvers.scoring.result import Comparison, Evaluation, FamilyEvaluation
from subst_env.solvers.solution import Solution
from subst_env.solvers.solve import solve
from subst_env.solvers.storage import load_solution

__all__ = [
    "MDP",
    "AccuracyWarning",
    "Comparison",
    "Estimate",
    "Evaluation",
    "FamilyEvaluation",
    "Policy",
    "RecordRegret",
    "Solution",
    "as_mdp",
    "base_stock",
    "baselines_for",
    "branching",
    "capped_base_stock",
    "check_assumption_3",
    "check_property_d",
    "check_schur_condition",
    "compare",
    "evaluate",
    "is_inverse_m_matrix",
    "is_m_matrix",
    "is_strictly_ultrametric",
    "load_solution",
    "most_likely",
    "myopic",
    "never_learning",
    "pooling",
    "qmdp",
    "random_policy",
    "s_s_policy",
    "solve",
    "thompson",
    "waste_corrected_base_stock",
]
