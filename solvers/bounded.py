"""What the decompositions return: a policy, and a bound on what any policy could earn."""

from typing import ClassVar

import numpy as np

from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.scoring.estimate import Estimate, money
from subst_env.solvers.scoring.sampling import sample
from subst_env.solvers.solution import Solution

_LOOSE = 0.01
_STREAM = 1


class BoundedSolution(Solution):
    """A solution whose `value` is an upper bound on the optimal value."""

    policy_value: Estimate
    """The policy's expected profit, by simulation."""
    loosened_by: ClassVar[str]

    name = "near-optimal"
    method = "decomposition"
    exact = False

    @property
    def certified_gap(self) -> Estimate:
        return self.policy_value.mapped(-1, self.upper_bound).mapped(1 / self.gap_base)

    def simulate(self, bar: ProgressBar, effort: int = 1) -> None:
        """Set `policy_value`, as the bound less what the policy's decisions lose against it."""
        episodes = effort * int(np.clip(12_000 // self.problem.n_products, 100, 1000))
        bar.start("Simulating the policy", self.problem.horizon)
        played = sample(self, self, episodes, 0, _STREAM, bar.advance)
        self.policy_value = played.value(self.expected_value)

    def __repr__(self) -> str:
        lines = [
            f"Upper bound on the optimal value of {self.problem.name}: {money(self.upper_bound)}, "
            f"with {self.error:.2g} for numerical error"
            + ("" if self.converged else " (the tolerance was not met)"),
            f"Value of the policy: {self.policy_value}",
            f"Certified gap: at most {self.certified_gap.percent()}",
        ]
        if self.certified_gap.mean > _LOOSE:
            lines.append(
                "This certificate is loose: the policy may be much nearer the optimum. "
                f"{self.loosened_by} all widen it."
            )
        return "\n".join(lines)
