"""Regret while training: Gymnasium wrappers that add it to `info`."""

from typing import Any
from uuid import uuid4

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from subst_env.arrays import Floats
from subst_env.envs.labels import resetting_wrappers
from subst_env.errors import InputError, true_or_false
from subst_env.model.decision import Decision, checked_period
from subst_env.model.shocks import Episodes
from subst_env.solvers.scoring import recorder
from subst_env.solvers.scoring.evaluation import check_solution, revealed
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.longrun.weights import period_weights
from subst_env.solvers.scoring.regret import warn_if_beaten
from subst_env.solvers.scoring.verdict import per_optimum
from subst_env.solvers.solution import Solution
from subst_env.solvers.solve import solve


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Add what each decision lost to `info`. It may go inside or outside any other wrappers.

    Every step has "regret", in that period's money, and against an exact solution its two parts,
    "pricing_regret" and "ordering_regret". They are 0 at a reset. The step that plays the last
    period adds "episode_regret", their discounted sum, and "gap", that over the optimal value. With
    an infinite horizon these two are the episode's estimate of the long run. A decision beyond the
    solved range gives NaN, and so do the totals of an episode that did not start in period 0.

    Args:
        env: A Gymnasium environment or vector environment that is built on ours. For a vector one
            the result is a `VectorWrapper`, and each key has its mask, as in "_gap".
        solution: The result of `solve` for the environment's problem, which by default is solved
            now. The wrapper's `spec` is JSON and holds no solution, so a remade one solves too.
        same_keys: Give a single environment's every `info` the same keys, with NaN for the totals
            until the last period. Minari's `DataCollector` needs that, and gets it unasked.
    """

    same_keys = False

    def __new__(cls, env: Any = None, solution: Any = None, same_keys: bool = False) -> Any:
        if isinstance(env, VectorEnv):
            return VectorRecordRegret(env, solution)
        return super().__new__(cls)

    def __init__(self, env: Any, solution: Solution | None = None, same_keys: bool = False) -> None:
        if hasattr(env, "env_method"):
            raise InputError(
                "RecordRegret is a Gymnasium wrapper. With Stable-Baselines3, wrap each copy "
                "(make_vec_env's wrapper_class), or use subst_env.agents.GapCallback."
            )
        self._meter, self.same_keys = _Meter(env, solution), true_or_false("same_keys", same_keys)
        self._totals = np.full(1, np.nan)
        gym.utils.RecordConstructorArgs.__init__(self, same_keys=self.same_keys)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        self.same_keys |= any(
            vars(each).get("_record_infos", False) for each in resetting_wrappers()
        )
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._added(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take a step, and measure the decisions that it led to."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._added(info)

    def _added(self, info: dict[str, Any]) -> dict[str, Any]:
        found = self._meter.read(self._totals)
        blank = dict.fromkeys(("episode_regret", "gap") if self.same_keys else (), np.nan)
        return info | blank | {key: float(values[0]) for key, (values, _) in found.items()}


class VectorRecordRegret(VectorWrapper):
    """What `RecordRegret` returns for a vector environment."""

    def __init__(self, env: VectorEnv, solution: Solution | None) -> None:
        super().__init__(env)
        self._meter = _Meter(env, solution)
        self._totals = np.full(env.num_envs, np.nan)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Start episodes."""
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._added(infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Take a step, and measure the decisions that it led to."""
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._added(infos)

    def _added(self, infos: Any) -> Any:
        found = self._meter.read(self._totals)
        if isinstance(infos, list):  # behind DictInfoToList
            return [
                info | {key: values[row] for key, (values, has) in found.items() if has[row]}
                for row, info in enumerate(infos)
            ]
        infos = infos | _masked(found, True)
        if "final_info" in infos:
            infos["final_info"] = infos["final_info"] | _masked(found, infos["_final_info"])
        return infos


class _Meter:
    """A recorder in an environment, and the solution that prices what is on it."""

    def __init__(self, env: Any, solution: Solution | None) -> None:
        self.env, self.key = Harness(env), uuid4().hex
        if self.env.is_family:
            raise InputError("RecordRegret is for one shop. Use evaluate(agent, family, env=env).")
        solution = solve(self.env.encoding.problem) if solution is None else solution
        check_solution(solution, "RecordRegret(env, solve(problem))")
        if solution.problem.hidden and self.env.encoding.observes == "state":
            solution = revealed(solution)
        self.solution = solution
        if np.isinf(solution.upper_bound):
            raise InputError(
                f"No regret is known for {solution.problem.name!r}, which has neither an optimum "
                "nor a bound. Use evaluate, which compares with the solver's policy."
            )
        self.env.check(solution.problem)
        if len({core.encoding.problem.horizon for core in self.env.cores}) > 1:
            raise InputError("The copies differ in episode_length. Give them all the same.")
        self.env.visit(recorder.attach, self.key)

    def read(self, totals: Floats) -> dict[str, tuple[Floats, Any]]:
        """Return each key's values and the copies that have it, and add to the episodes' totals.

        Periods that one outer step plays together are discounted to the first of them.
        """
        solution, problem, count = self.solution, self.env.encoding.problem, self.env.count
        counts_for = period_weights(problem, problem.horizon)
        parts, finals = np.zeros((2 if solution.exact else 1, count)), np.zeros(count)
        has_ended, weight = np.zeros(count, bool), np.ones(count)
        for rows, move in self._moves():
            for period in np.unique(move.period[move.period < problem.horizon]).tolist():
                chosen = move.period == period
                lost = self._losses(recorder.Move(*(part[chosen] for part in move)), period)
                now = rows[chosen]
                parts[:, now] += weight[now] * lost
                weight[now] *= problem.discount
                before = np.where(move.first[chosen] > 0, np.nan, totals[now] if period else 0.0)
                totals[now] = before + counts_for[period] * problem.discount**period * lost.sum(0)
                if period == problem.horizon - 1:
                    finals[now], has_ended[now] = totals[now], True
        always = np.ones(count, bool)
        found = {"regret": (parts.sum(0), always)}
        if solution.exact:
            found |= {"pricing_regret": (parts[0], always), "ordering_regret": (parts[1], always)}
        if has_ended.any():
            found["episode_regret"] = finals, has_ended
            found["gap"] = finals * per_optimum(solution), has_ended
        return found

    def _moves(self) -> list[tuple[Any, recorder.Move]]:
        """Return the moves since the last call, in order, each with the copies that made it."""
        steps: dict[int, list[tuple[Any, ...]]] = {}
        first = 0
        taken = self.env.visit(recorder.call, self.key, "take")
        for core, moves in zip(self.env.cores, taken, strict=True):
            for index, move in enumerate(moves):
                steps.setdefault(index, []).append((np.arange(first, first + core.size), *move))
            first += core.size
        joined = (map(np.concatenate, zip(*step, strict=True)) for step in steps.values())
        return [(rows, recorder.Move(*move)) for rows, *move in joined]

    def _losses(self, move: recorder.Move, period: int) -> Floats:
        solution, problem, state = self.solution, self.solution.problem, move.state
        period, target = checked_period(problem, period), problem.state.stock(state) + move.order
        decision = Decision.of(problem, period, state, target, move.shares)
        lost = np.full((2 if solution.exact else 1, len(state)), np.nan)
        known = solution.covers(state, decision, period)
        if known.any():
            # A bound depends on the customers so far, and on no other shock.
            past = Episodes(state[known], move.customers[known], np.empty(0))
            lost[:, known] = solution.losses(state[known], decision[known], period, past)
            if solution.exact:
                warn_if_beaten(lost[:, known], solution.error)
        return lost


def _masked(found: dict[str, tuple[Floats, Any]], rows: Any) -> dict[str, Any]:
    infos = {}
    for key, (values, has) in found.items():
        infos[key], infos[f"_{key}"] = np.where(has & rows, values, 0.0), has & rows
    return infos
