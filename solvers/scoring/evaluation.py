"""`evaluate`, how far a policy is from optimal, and `compare`, which of two is better."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, overload

from subst_env.envs import SubstEnv
from subst_env.envs.encoding import ACTIONS
from subst_env.envs.text import TextWrapper
from subst_env.errors import InputError, one_of, true_or_false, whole_number
from subst_env.families.family import Family
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.conversation import Speaker, episodes_for, speaks
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.matching import environment_for, observed_by
from subst_env.solvers.scoring.replay import replaying
from subst_env.solvers.scoring.result import Comparison, Evaluation, FamilyEvaluation
from subst_env.solvers.scoring.rollout import batch_size, decided, play
from subst_env.solvers.scoring.shops import pinned, shops_to_test, units_are_told, units_of
from subst_env.solvers.scoring.verdict import per_optimum, scored, solution_key
from subst_env.solvers.solution import Solution
from subst_env.solvers.solve import solve

MAX_EPISODES = 10_000_000
_NO_NOISE = "A Policy has no stochastic form, so it was scored as it decides."
_CLAIRVOYANT = (
    "The agent sees the market's state, so it was scored against the clairvoyant optimum, which "
    "no agent that has to learn can reach."
)
_BLIND = (
    "The agent is not told the shop's numbers, and the optimum is that of a clairvoyant who is. "
    "No agent that has to learn them from sales can reach it."
)


@overload
def evaluate(
    policy: Any, solution: Solution, episodes: int | None = None, seed: int = 0, **options: Any
) -> Evaluation: ...
@overload
def evaluate(
    policy: Any, solution: Family | str, episodes: int | None = None, seed: int = 0, **options: Any
) -> FamilyEvaluation: ...
def evaluate(  # type: ignore[misc]
    policy: Any,
    solution: Solution | Family | str,
    episodes: int | None = None,
    seed: int = 0,
    *,
    env: Any = None,
    actions: str | None = None,
    observe: str | None = None,
    batched: bool = False,
    deterministic: bool = True,
    reset: Callable[[], Any] | None = None,
    units: str | None = None,
    limits: Any = None,
    text: bool = False,
) -> Evaluation | FamilyEvaluation:
    """Score a policy against a solution, on episodes that depend on the seed alone.

    With an infinite horizon the score is the long-run one. In whole units it is computed with no
    sampling, if the episodes show that the policy depends on the state alone.

    Args:
        policy: One of ours, a model with `predict`, a torch module, or a function from an
            observation to an action.
        solution: The result of `solve`, for an `Evaluation`. Or a `Family` or its name, for a
            `FamilyEvaluation` of its test shops, each of which is solved.
        episodes: How many episodes to play: 2000 by default, but with text it must be given.
        seed: The same seed gives every policy the same starts and shocks.
        env: The environment to play in, with its wrappers: a Gymnasium environment, a Gymnasium
            vector environment or a Stable-Baselines3 `VecEnv`. It is left as it was found.
        actions: The kind of action that a model or function returns, as for the environment. By
            default it is that of `env`, or the one that the model was made for, or else the
            environment's default.
        observe: What it observes of a market, which is found in the same way. One that sees the
            "state" of a hidden market is scored against the optimum with that state seen.
        batched: Whether a function or a torch module takes a batch of observations.
        deterministic: False scores a model's stochastic policy, with noise that `seed` fixes.
        reset: Called before each episode, or batch of them, for an agent with a memory of its own.
        units: "raw" for a function in raw units. A model's spaces and `env` tell their own.
        limits: With that, as for the environment.
        text: Whether the policy is a function from a list of chat messages to its reply, as it
            is if `env` has a `TextWrapper`. It is called only to play the episodes.

    Raises:
        InputError: If the agent, the environment and the solution do not fit each other, or if
            what the agent returns could mean two things.
    """
    owner = getattr(policy, "__self__", policy)  # of a bound `predict`
    if isinstance(solution, Family | str):
        options: dict[str, Any] = {"env": env, "actions": actions, "observe": observe}
        options |= {"batched": batched, "deterministic": deterministic, "reset": reset}
        options |= {"units": units, "limits": limits, "text": text}
        shops = shops_to_test(solution).items()
        if not (text or units_are_told(owner, env, units)):
            raise InputError(
                "Nothing shows what the agent observes of a family. Pass the environment that it "
                'plays in as env=, or for that of a single shop, units="raw" or units="scaled".'
            )
        return FamilyEvaluation(
            {name: evaluate(policy, solve(own), episodes, seed, **options) for name, own in shops}
        )
    check_solution(solution, "evaluate(policy, solve(problem))")
    text = speaks(text, env)
    episodes = whole_number("episodes", episodes_for(episodes, text), 2, MAX_EPISODES)
    seed = whole_number("seed", seed, 0)
    deterministic = true_or_false("deterministic", deterministic)
    if actions is not None:
        one_of("actions", actions, ACTIONS)
    observe, told = observed_by(owner, solution.problem, env, observe)
    raw = units_of(owner, solution.problem, env, units, limits)
    notices = [_BLIND] if raw and raw.blind else []
    if observe == "state" and solution.problem.hidden:
        solution, notices = revealed(solution), [_CLAIRVOYANT]
    problem = solution.problem
    if isinstance(policy, Policy) and policy.problem.fingerprint != problem.fingerprint:
        raise InputError(
            f"The policy was made for another problem ({policy.problem.name!r}) than the one "
            f"solved ({problem.name!r}). Only the start may differ. Use solve(policy.problem)."
        )
    if text:
        if actions or batched or units or not deterministic:
            raise InputError("With text, leave out actions=, batched=, units= and deterministic=.")
        harness = Harness(TextWrapper(SubstEnv(problem, observe=observe)) if env is None else env)
        harness.check(problem)
        speaker = Speaker(policy, harness, reset)
        with replaying(speaker, harness, problem, seed) as replay:
            result = scored(replay.play, None, solution, episodes, seed)
        return _noting(replace(result, replies=speaker.totals()), notices + speaker.notices)
    if isinstance(policy, Policy) and env is None and policy.observes is None:
        player, probe = partial(play, policy, problem), partial(decided, policy, problem)
        result = scored(player, probe, solution, episodes, seed)
        return _noting(result, notices + [_NO_NOISE] * (not deterministic))
    actor = Actor(policy, batched, deterministic, reset)
    actor.observe, actor.raw = observe, raw
    with pinned(owner, env, problem) as unseen:
        harness = environment_for(actor, problem, env, actions, min(episodes, batch_size(problem)))
        with replaying(actor, harness, problem, seed) as replay:
            result = scored(replay.play, replay.probe, solution, episodes, seed)
    reading = None if isinstance(actor.agent, Policy) else dict(sorted(actor.reading.items()))
    if reading and observe:
        reading["view"] = f"{observe}, {told}"
    if reading and raw:
        reading["units"] = "raw"
        if raw.blind or raw.numbers:
            source = "its spaces" if env is None else "env="
            reading["view"] = f"{'sales' if raw.blind else 'numbers'}, from {source}"
    elif reading and harness.encoding.discrete and not units_are_told(owner, env, units):
        reading["units"] = "scaled, assumed"  # no clipped action would show that they are raw
    result = replace(result, clipped=replay.outside / replay.actions, reading=reading)
    return _noting(result, notices + unseen + list(dict.fromkeys(actor.notices)))


def compare(
    a: Any,
    b: Any,
    solution: Solution,
    episodes: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Comparison:
    """Return how much more `a` earns than `b`, with a 95% interval from pairing their episodes.

    Args:
        a: Anything that `evaluate` takes, or what it returned.
        b: The same. Agents that need different options are each evaluated first.
        solution: The result of `solve`.
        episodes: How many episodes to play: by default those of a given result, or else 2000.
        seed: Their seed: by default that of a given result, or else 0.
        **options: Keywords of `evaluate`, such as `env`. A `Policy` needs none, and gets none.

    Raises:
        InputError: If a result is from other episodes or another solution.
    """
    check_solution(solution, "compare(a, b, solve(problem))")
    given = [each for each in (a, b) if isinstance(each, Evaluation)]
    text = speaks(options.get("text", False), options.get("env"))
    if episodes is None:
        episodes = given[0].episodes if given and not text else episodes_for(None, text)
    if seed is None:
        seed = given[0].seed if given else 0
    for result in given:
        if (result.episodes, result.seed) != (episodes, seed):
            raise InputError(
                f"One result is of {result.episodes} episodes from seed {result.seed}, not "
                f"{episodes} from seed {seed}. Pairing needs the same: evaluate both alike."
            )
        if result._solution_key != solution_key(solution):
            raise InputError(
                "One result was scored against another solution. Evaluate both against this one."
            )
    first, second = (
        each
        if isinstance(each, Evaluation)
        else evaluate(each, solution, episodes, seed, **{} if isinstance(each, Policy) else options)
        for each in (a, b)
    )
    if first._solution_key != second._solution_key:
        raise InputError(
            "One agent sees the market's state and the other does not, so each has its own "
            "optimum. Evaluate each, and compare their values."
        )
    difference = first._minus(second)
    relative = difference.mapped(per_optimum(solution))
    return Comparison(difference.mean, difference.low, difference.high, relative, first, second)


def check_solution(solution: Any, usage: str) -> None:
    """Refuse what cannot be scored against. `usage` is the call to show as the remedy."""
    if not isinstance(solution, Solution):
        raise InputError(f"That must be a solution, not a {type(solution).__name__}: {usage}.")


def revealed(solution: Solution) -> Solution:
    """Return the solution that an agent is held to if it sees a hidden market's state."""
    if (seen := getattr(solution, "revealed", None)) is None:
        raise InputError(
            "The agent sees the market's state, and this solution is of the hidden market. Use "
            "solve(problem.revealed)."
        )
    return seen  # type: ignore[no-any-return]


def _noting(result: Evaluation, notices: list[str]) -> Evaluation:
    return replace(result, notice=" ".join(filter(None, [*notices, result.notice])) or None)
