"""The label that an environment leaves on its spaces, so a saved model says how it was trained.

Libraries save a model's spaces and drop its environment. The label is the attribute `subst_env` of
both spaces. It is plain data, so the model still loads where this package is not installed:

    format     1
    problem    the problem's fingerprint, and its `name`
    actions    the kind of action, and whether it is `wide`
    observe    with a market, what an observation adds
    raw        in raw units, the fields of `Raw`. A family's label has its name, and no problem
    wrappers   {class name: effect} of those that resets came through. It is missing from spaces
               that were copied out of a worker process before any reset.
"""

import inspect
from collections.abc import Iterator
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.vector import VectorWrapper

Label: TypeAlias = dict[str, Any]

NORMALISES, MASKS = "normalises observations", "masks actions"
OBSERVES, ACTS, UNKNOWN = "changes observations", "changes actions", "unknown"

_WRAPPERS = (gym.Wrapper, VectorWrapper)
_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "minari", "subst_env")
_ONLOOKERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "ClipAction", "RecordRegret"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "VecCheckNan", "DataCollector"),
    *("NormalizeReward", "TransformReward", "ClipReward"),
}
_RESHAPERS = {"RescaleAction", "FlattenObservation", "DtypeObservation"}
"""Whatever these change shows in the spaces."""


def label_of(agent: Any) -> Label:
    """Return the label on an agent's spaces, or an empty one."""
    for name in ("action_space", "observation_space"):
        label = getattr(getattr(agent, name, None), "subst_env", None)
        if isinstance(label, dict) and label.get("format") == 1:
            return label
    return {}


def note_wrappers(env: Any) -> None:
    """Add to an environment's label the wrappers that the reset in progress came through."""
    # Looking costs as much as a step. Any training resets often enough to be seen all the same.
    resets = vars(env)["_resets"] = vars(env).get("_resets", 0) + 1
    if resets > 64 and resets % 16:
        return
    noted = env._label.setdefault("wrappers", {})
    if not is_from_library(env):  # a subclass can do all that a wrapper can
        noted[type(env).__name__] = UNKNOWN
    for wrapper in resetting_wrappers():
        if (name := type(wrapper).__name__) not in noted and (effect := effect_of(wrapper)):
            noted[name] = effect


def resetting_wrappers() -> Iterator[Any]:
    """Yield the wrappers whose `reset` is running. Only the call stack leads outwards to them."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "reset":
            caller = frame.f_locals.get("self")
            if isinstance(caller, _WRAPPERS) or hasattr(caller, "venv"):
                yield caller


def effect_of(wrapper: Any) -> str | None:
    """Return what a wrapper does to an agent's observations or actions: None if surely nothing."""
    kind, known = type(wrapper), is_from_library(wrapper)
    if known and kind.__name__ in _ONLOOKERS:
        return None
    if known and kind.__name__ == "VecNormalize":
        return NORMALISES if wrapper.norm_obs else None
    if hasattr(kind, "action_masks") or "action_masks" in vars(wrapper):
        return MASKS
    if known and kind.__name__ in _RESHAPERS:
        return UNKNOWN
    if isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper):
        return ACTS if isinstance(wrapper, gym.ActionWrapper) else OBSERVES
    pays_only = (kind.step, kind.reset) == (gym.RewardWrapper.step, gym.RewardWrapper.reset)
    return None if pays_only else UNKNOWN


def is_from_library(thing: Any) -> bool:
    """Return whether an object's class is ours, or of a library whose wrappers are known."""
    return type(thing).__module__.partition(".")[0] in _LIBRARIES
