"""Which environment an agent is to be scored in: the one given, its own, or ours.

An agent says how it was trained by the environment that it holds, by its spaces and their label,
and by the last observations that it kept. A contradiction is refused, and what is assumed is noted.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from subst_env.envs import SubstEnv, SubstVectorEnv
from subst_env.envs.encoding import Encoding, encoding_of
from subst_env.envs.labels import (
    ACTS,
    MASKS,
    NORMALISES,
    UNKNOWN,
    Label,
    effect_of,
    label_of,
)
from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.wrappers import (
    FEW_RESETS,
    effects_of,
    layers_of,
    observations_seen,
    untrained,
)

_PASS_ENV = "Pass the environment that it was trained in, with its wrappers, as env= (--env)."
_LOST_STATISTICS = (
    "The model was trained on observations that were normalised or otherwise changed, and here it "
    "would get them {}. Pass its environment with the saved statistics, as in "
    "env=VecNormalize.load(path, venv), or use --vec-normalize or --env."
)


def observed_by(agent: Any, problem: Problem, env: Any, observe: str | None) -> tuple[Any, str]:
    """Return what an agent observes of a market, and how that is known, or refuse to guess."""
    usual = encoding_of(problem, observe=observe).observes if observe or problem.markets else None
    if usual is None:
        return None, ""
    held = held_by(agent)
    claims = {
        "observe=": observe,
        "env=": None if env is None else Harness(env).encoding.observes,
        "the model's environment": held and held.encoding.observes,
        "its spaces": label_of(agent).get("observe"),
        "the agent": agent.observes if isinstance(agent, Policy) else None,
    }
    told = {kind: source for source, kind in reversed(claims.items()) if kind}
    if len(told) > 1:
        listed = " and ".join(f"{kind!r} by {source}" for kind, source in told.items())
        raise InputError(f"The observation is {listed}. Score it with the one it was made for.")
    for kind, source in told.items():
        return kind, f"from {source}"
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    if problem.hidden and shape == encoding_of(problem, observe="belief").spaces()[0].shape:
        raise InputError(
            "Nothing shows what the agent observes of the market, and its observations fit more "
            'than one kind. Pass observe= (--observe): "sales", "belief" or "state".'
        )
    return usual, "assumed"


def environment_for(
    actor: Actor, problem: Problem, env: Any, actions: str | None, count: int
) -> Harness:
    """Return where an agent is to play, with up to `count` copies if we make the environment."""
    if env is not None:
        return _given_environment(actor, problem, Harness(env), actions, "env=")
    agent, held, label = actor.agent, held_by(actor.agent), label_of(actor.agent)
    source = "the model's environment" if held else "its spaces" if label else "actions="
    if held is not None:
        held.check(problem, "The model's environment")
        _check_actions(actions, held.encoding.actions, "The model's environment")
        actions = held.encoding.actions
    if label:
        _check_label(label, actions, held, problem)
    kind = actions or ("prices" if actor.raw and not label else kind_of_actions(agent, problem))
    is_assumed = not (actions or label) and kind in ("shares", "prices")
    if held is None and _environment_of(agent) is not None and not actions:
        actor.notices.append(
            "The model's environment is closed or is not ours, so its actions were read as "
            f"{kind!r} of this problem. Pass actions= or env= to say what they are."
        )
    encoding = encoding_of(problem, kind, observe=actor.observe, raw=actor.raw)
    if mismatch := _mismatch(agent, encoding):
        if held is not None:  # it is of this problem, so its wrappers change the spaces
            return _given_environment(actor, problem, held, kind, source)
        raise InputError(
            f"{mismatch} Evaluate it on the problem that it was trained on. If this is that "
            f"problem, it had wrappers. {_PASS_ENV}"
        )
    outer = _held_wrappers(agent)
    effects = effects_of(outer)
    is_plain = set(effects.values()) <= {NORMALISES}
    if held is not None and (not is_plain or held.inner_effects or is_wide(held.encoding)):
        return _given_environment(actor, problem, held, kind, source)
    if not is_plain:
        raise InputError(f"The model's environment has wrappers, and is closed. {_PASS_ENV}")
    normalisers = [layer for layer in reversed(outer) if effect_of(layer)]
    actor.normalisers = [layer.normalize_obs for layer in normalisers]
    _check_wrappers(actor, problem, effects, outer, False)
    _note_another_environment(actor, encoding)
    actor.notices += untrained(normalisers)
    if is_assumed and not hasattr(agent, "action_space"):
        actor.discrete_below = _discrete_below(problem, actor.raw is not None)
    is_seen = held is not None or bool(effects) or "wrappers" in label
    told = f"from {source if actions or label else 'its spaces'}"
    actor.reading["actions"] = f"{kind}, {'assumed' if is_assumed else told}"
    actor.reading["wrappers"] = (", ".join(effects) or "none") + ", assumed" * (not is_seen)
    options: dict[str, Any] = {"actions": kind, "observe": actor.observe, "infos": False}
    options["units"] = actor.raw or "scaled"
    if actor.takes_batches:
        return Harness(SubstVectorEnv(problem, count, **options))
    return Harness(SubstEnv(problem, **options))


def _given_environment(
    actor: Actor, problem: Problem, harness: Harness, actions: str | None, source: str
) -> Harness:
    """Return an environment, if the agent and the problem fit it."""
    agent, played = actor.agent, harness.encoding
    harness.check(problem)
    _check_actions(actions, played.actions, "The environment")
    theirs = getattr(agent, "action_space", None)
    if isinstance(theirs, spaces.Space) and not _same(theirs, harness.action_space):
        raise InputError(
            f"The agent acts in {theirs}, and the environment takes {harness.action_space}. "
            + _PASS_ENV
        )
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    given = harness.observation_space.shape
    if shape is not None and given is not None and sorted(shape) != sorted(given):
        raise InputError(
            f"The agent takes observations of shape {tuple(shape)}, and the environment gives "
            f"{given}. {_PASS_ENV}"
        )
    _check_wrappers(actor, problem, harness.effects, harness.layers, source == "env=")
    _note_another_environment(actor, played)
    actor.reading["actions"] = f"{played.actions}, from {source}"
    actor.reading["wrappers"] = f"{', '.join(harness.effects) or 'none'}, from {source}"
    return harness


def kind_of_actions(agent: Any, problem: Problem) -> str:
    """Return the kind of action of an agent that holds no environment and was given none."""
    if label := label_of(agent):
        return str(label["actions"])
    theirs = getattr(agent, "action_space", None)
    for kind, space in {"discrete": spaces.MultiDiscrete, "indexed": spaces.Discrete}.items():
        with suppress(InputError):  # the problem has no such actions
            if isinstance(theirs, space) and theirs == encoding_of(problem, kind).action_space():
                return kind
    return encoding_of(problem).actions


def has_our_spaces(agent: Any, encoding: Encoding) -> bool:
    """Return whether the spaces that an agent declares, if any, are those of an encoding."""
    observes = label_of(agent).get("observe") or encoding.observes
    return observes == encoding.observes and _mismatch(agent, encoding) is None


def held_problem(agent: Any) -> Problem | None:
    """Return the problem that a policy or a model's environment names, if there is one."""
    if isinstance(agent, Policy):
        return agent.problem
    return held.encoding.problem if (held := held_by(agent)) and not held.is_family else None


def _discrete_below(problem: Problem, is_raw: bool) -> Any:
    """Return the bounds below which whole numbers could mean two things, or None if none can."""
    try:
        encoding_of(problem, "discrete")
    except InputError:
        return None
    if not is_raw:
        return np.inf
    # Whole numbers are usual in raw units. Only a rung or a count of packs is another thing.
    if problem.ladder is not None:
        return np.append(np.full(problem.n_products, np.inf), problem.ladder.sizes)
    return np.inf if "packs" in problem.features else None


def _environment_of(agent: Any) -> Any:
    env = agent.get_env() if hasattr(agent, "get_env") else None
    return env if hasattr(env, "reset") else None


def _held_wrappers(agent: Any) -> list[Any]:
    if (env := _environment_of(agent)) is not None:
        return layers_of(env)[:-1]
    normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return [] if normaliser is None else [normaliser]


def held_by(agent: Any) -> Harness | None:
    """Return the environment that a model holds, if it is ours and still answers."""
    try:
        return None if (env := _environment_of(agent)) is None else Harness(env)
    except InputError:
        return None


def _check_actions(actions: str | None, theirs: str, subject: str) -> None:
    if actions not in (None, theirs):
        raise InputError(
            f"{subject} has actions={theirs!r}, which contradicts actions={actions!r}. "
            "Leave that argument out."
        )


def _check_label(label: Label, actions: str | None, held: Harness | None, problem: Problem) -> None:
    """Refuse to play an agent in another encoding than the one that it was made for."""
    kind = label["actions"]
    if held is None:
        _check_actions(actions, kind, "The environment that the model was made for")
    elif actions != kind:
        raise InputError(
            f"The model was made for actions={kind!r}, and holds an environment with actions="
            f"{actions!r}. Pass the one that it is to be scored in as env=."
        )
    was_wide = label["wide"] and is_wide(encoding_of(problem, kind, label["wide"]))
    if was_wide and not (held and is_wide(held.encoding)):
        raise InputError(
            "The model was made for wide actions. Pass "
            f"env=SubstVecEnv(problem, 256, actions={kind!r}, wide=True)."
        )


def _note_another_environment(actor: Actor, played: Encoding) -> None:
    label, held = label_of(actor.agent), held_by(actor.agent)
    homes = [(label["name"], label["problem"], label["actions"], label["wide"])] if label else []
    if held is not None:
        own = held.encoding
        homes.append((own.problem.name, own.problem.fingerprint, own.actions, is_wide(own)))
    for name, fingerprint, kind, wide in homes:
        is_same = fingerprint in (played.problem.fingerprint, None) and kind == played.actions
        was_wide = is_same and wide and is_wide(encoding_of(played.problem, kind, wide))
        if not is_same or was_wide != is_wide(played):
            actor.notices.append(
                f"The model's own environment is of {name!r} with actions={kind!r}"
                f"{', wide=True' * wide}, and it was scored in a different one."
            )


def _mismatch(agent: Any, encoding: Encoding) -> str | None:
    for name, ours in zip(("observation_space", "action_space"), encoding.spaces(), strict=True):
        theirs = getattr(agent, name, None)
        if isinstance(theirs, spaces.Space):
            fits = _same(theirs, ours)
        else:
            fits = getattr(theirs, "shape", None) in (None, ours.shape)
        if not fits:
            return (
                f"The agent's {name.replace('_', ' ')} is {_brief(theirs)}, and that of "
                f"{encoding.problem.name!r} is {_brief(ours)}."
            )
    return None


def _same(first: Any, second: Any) -> bool:
    """Compare spaces, whatever the precision of their numbers."""
    if not (isinstance(first, spaces.Box) and isinstance(second, spaces.Box)):
        return bool(first == second)
    bounds = [(first.low, second.low), (first.high, second.high)]
    return first.shape == second.shape and all(np.allclose(*pair) for pair in bounds)


def _brief(space: Any) -> str:
    if isinstance(space, spaces.Box):
        return f"Box({space.low.min():g}, {space.high.max():g}, {space.shape})"
    return str(space)


def is_wide(encoding: Encoding) -> bool:
    """Return whether an encoding is wide, on a problem where that changes an action's meaning."""
    problem = encoding.problem
    if encoding.discrete or encoding.raw or problem.ladder or "fixed choice" in problem.features:
        return False
    usual = encoding_of(problem, encoding.actions)
    return not np.array_equal(encoding.selling.slope, usual.selling.slope)


def _check_wrappers(
    actor: Actor, problem: Problem, effects: dict[str, str], layers: list[Any], is_given: bool
) -> None:
    """Hold the wrappers that an agent is to play behind against those that it was trained behind.

    One that surely mattered must not be missing, unless the user chose the environment. No choice
    makes up for a normaliser's statistics. Any other difference gets a notice.
    """
    agent, label = actor.agent, label_of(actor.agent)
    saw_raw, noted = _saw_raw_observations(actor, problem), dict(label.get("wrappers", {}))
    if saw_raw:  # the label is shared with any other model that used the same environment
        noted = {name: does for name, does in noted.items() if does != NORMALISES}
    elif "wrappers" not in label and _had_vec_normalize(agent):
        noted["VecNormalize"] = UNKNOWN
    if "action_masks" not in actor.keywords:
        noted = {name: UNKNOWN if does == MASKS else does for name, does in noted.items()}
    was_changed = saw_raw is False or NORMALISES in noted.values()
    if was_changed and set(effects.values()) <= {MASKS, ACTS}:
        raise InputError(_LOST_STATISTICS.format("raw"))
    if not saw_raw:
        _check_statistics(actor, problem, layers, was_changed)
    changing = [name for name, does in effects.items() if does not in (MASKS, ACTS, UNKNOWN)]
    if saw_raw and (extra := [name for name in changing if name not in noted]):
        actor.notices.append(
            f"The model last saw our observations unchanged, and was scored behind a {extra[0]}. "
            "If it was not trained behind that, this score is wrong: leave it out."
        )
    present = {*effects, *(type(layer).__name__ for layer in layers)}
    for name in sorted(noted.keys() - present):
        if noted[name] != UNKNOWN and not is_given:
            raise InputError(
                f"The model was trained behind {name}, which {noted[name]}. {_PASS_ENV}"
            )
        actor.notices.append(
            f"The model was trained behind a {name}, and was scored without one. If that changed "
            "its observations or actions, this score is wrong: pass it as env=."
        )
    is_trained = getattr(agent, "num_timesteps", bool(label))
    is_open = not (saw_raw or effects) or ("action_masks" in actor.keywords and not held_by(agent))
    if is_trained and is_open and not (is_given or noted or "wrappers" in label):
        actor.notices.append(
            "Nothing shows which wrappers the model was trained behind, so it was assumed to have "
            "had no normaliser and no masks but the environment's. If it had, pass them as env=."
        )


def _check_statistics(actor: Actor, problem: Problem, layers: list[Any], was_changed: bool) -> None:
    """Refuse a normaliser that is too new to be the one that a model was trained behind."""
    steps = getattr(actor.agent, "num_timesteps", 0)
    own = getattr(getattr(actor.agent, "get_vec_normalize_env", lambda: None)(), "obs_rms", None)
    for layer in layers:
        ours, theirs = (getattr(each, "mean", 0) for each in (own, getattr(layer, "obs_rms", None)))
        if np.shape(ours) == np.shape(theirs) != () and not np.allclose(ours, theirs, 0.02, 0.02):
            actor.notices.append(
                f"The {type(layer).__name__} has other statistics than the model's own. To score "
                "it as it was trained, leave out env=."
            )
        seen, copies = observations_seen(layer), getattr(layer, "num_envs", 1)
        is_younger = seen * copies < steps / 2  # the true one has seen about every step
        is_new = seen < (problem.horizon if steps else FEW_RESETS)
        if is_new and (is_younger if steps else was_changed):
            raise InputError(
                _LOST_STATISTICS.format(f"from a {type(layer).__name__} that has not seen them")
            )
        if is_younger:
            actor.notices.append(
                f"The {type(layer).__name__} has seen {seen * copies:,.0f} observations, and the "
                f"model {steps:,}. If it is not the one of training, this score is wrong."
            )


def _saw_raw_observations(actor: Actor, problem: Problem) -> bool | None:
    """Judge the last observations that Stable-Baselines3 keeps. None if they tell nothing.

    Ours have a tell-tale clock, or whole units. Without either, any numbers could be ours.
    """
    seen = getattr(actor.agent, "_last_obs", None)
    if actor.raw or not isinstance(seen, np.ndarray):
        return None
    try:
        encoding = encoding_of(problem, observe=actor.observe)
        again = encoding.observe(*encoding.state_of(seen), encoding.last_of(seen))
        if not np.allclose(seen, again, atol=1e-4):
            return False
    except InputError:
        return False
    return True if problem.whole_units or not problem.infinite else None


def _had_vec_normalize(agent: Any) -> bool:
    seen, raw = getattr(agent, "_last_obs", None), getattr(agent, "_last_original_obs", None)
    if hasattr(agent, "replay_buffer"):  # these keep the raw observations in any case
        return isinstance(seen, np.ndarray) and raw is not None and not np.allclose(seen, raw)
    return raw is not None
