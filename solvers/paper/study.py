"""The paper's numerical study: its printed numbers beside ours."""

import numpy as np
from scipy import optimize

from subst_env.solvers.paper.algorithms import pooling
from subst_env.solvers.policies.baselines import myopic


def study_rows() -> list[tuple[str, str, str]]:
    """Return (quantity, the paper's figure, ours) for the myopic policy of scenario `paper`."""
    policy = myopic("paper")
    empty, overstocked = pooling(policy, [0, 0]), policy.decide([60, 30])
    best = empty.decision
    stop = optimize.brentq(
        lambda x1: pooling(policy, [x1, 0]).decision.order_up_to[1] - 30, 43, 69, xtol=1e-6
    )

    def pair(values: np.ndarray, form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    return [
        ("base-stock levels", "43, 35", pair(best.order_up_to, ".3f")),
        ("shares", "32.7%, 26.8%", pair(best.shares, ".3%")),
        ("prices", "equal", pair(best.prices, ".4f")),
        ("profit of one period, G", "not given", f"{empty.value:.4f}"),
        ("x1 at which product 2 stops being ordered, x2 = 30", "52", f"{stop:.2f}"),
        ("shares at x = (60, 30)", "in Figure 2", pair(overstocked.shares, ".3%")),
        ("prices at x = (60, 30)", "in Figure 3", pair(overstocked.prices, ".4f")),
    ]
