"""Each agent's settings: one set for all problems, with the batch scaled to the problem's size."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any

from subst_env.agents.learners.networks import ACTIVATIONS
from subst_env.envs.encoding.choosing import BOXES
from subst_env.errors import InputError, one_of, whole_number
from subst_env.model.problem import Problem

MANY_PRODUCTS = 5
"""From this many products on, `pathwise` shares its weights across them."""
MAX_NUMBERS = 500_000_000
"""The most numbers that a round of training, or a replay buffer, may hold."""


@dataclass(frozen=True)
class Settings:
    """What every agent has. Training goes in rounds of `episodes` whole episodes."""

    actions: str = "shares"
    reward: str = "shaped"
    smooth: bool = True
    episodes: int = 256
    width: int = 64
    depth: int = 2
    activation: str = "tanh"
    optimizer: str = "soap"
    learning_rate: float = 3e-3
    threads: int = 1


@dataclass(frozen=True)
class PathwiseSettings(Settings):
    network: str = "dense"
    learning_rate: float = 1e-2
    bound_penalty: float = 0.02


@dataclass(frozen=True)
class PPOSettings(Settings):
    batch_size: int = 512
    epochs: int = 2
    gae_lambda: float = 0.2
    clip_range: float = 0.2
    log_std: float = -1.3


@dataclass(frozen=True)
class ReplaySettings(Settings):
    activation: str = "silu"
    learning_rate: float = 2e-2
    actor_rate: float = 0.1
    batch_size: int = 512
    gradient_steps: int = 15
    buffer_size: int = 20_000
    tau: float = 0.2


@dataclass(frozen=True)
class SACSettings(ReplaySettings):
    log_std: float = -2.0


@dataclass(frozen=True)
class TD3Settings(ReplaySettings):
    action_noise: float = 0.3
    target_noise: float = 0.02


_KINDS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "sac": SACSettings,
    "td3": TD3Settings,
    "pathwise": PathwiseSettings,
}
AGENTS = tuple(_KINDS)

_STEPS_A_ROUND = {"ppo": 2048, "sac": 1024, "td3": 1024}
_ROUNDS = {"ppo": 360, "sac": 160, "td3": 200, "pathwise": 1000}
_SHARED_ROUNDS = 600

_ALLOWED: dict[str, tuple[Any, ...]] = {
    "actions": BOXES,
    "reward": ("cash", "shaped"),
    "activation": tuple(ACTIVATIONS),
    "optimizer": ("soap", "adam"),
    "network": ("dense", "shared"),
    "episodes": (2, 100_000),
    "width": (1, 2048),
    "depth": (1, 8),
    "threads": (1, 256),
    "batch_size": (2, 1_000_000),
    "epochs": (1, 1000),
    "gradient_steps": (1, 100_000),
    "buffer_size": (1, 100_000_000),
    "learning_rate": (1e-9, 1),
    "bound_penalty": (0, 1000),
    "gae_lambda": (0, 1),
    "clip_range": (1e-3, 10),
    "log_std": (-10, 2),
    "tau": (1e-6, 1),
    "actor_rate": (1e-6, 100),
    "action_noise": (0, 2),
    "target_noise": (0, 2),
}


def default_settings(problem: Problem, agent: str) -> Settings:
    """Return an agent's settings for a problem."""
    settings = _KINDS[one_of("agent", agent, AGENTS)]()
    if isinstance(settings, PathwiseSettings):
        if problem.n_products < MANY_PRODUCTS:
            return replace(settings, episodes=max(64, 1280 // problem.horizon))
        episodes = max(8, min(128, 1024 // problem.n_products))
        return replace(settings, network="shared", width=32, episodes=episodes)
    settings = replace(settings, episodes=max(8, _STEPS_A_ROUND[agent] // problem.horizon))
    if isinstance(settings, ReplaySettings):
        fits = MAX_NUMBERS // 10 // _transition_size(problem)
        return replace(settings, buffer_size=min(settings.buffer_size, fits))
    return settings


def default_steps(problem: Problem, agent: str) -> int:
    """Return an agent's budget of environment steps for a problem."""
    settings = default_settings(problem, agent)
    is_shared = getattr(settings, "network", None) == "shared"
    return (_SHARED_ROUNDS if is_shared else _ROUNDS[agent]) * settings.episodes * problem.horizon


def checked_settings(problem: Problem, agent: str, changes: Mapping[str, Any] | None) -> Settings:
    """Return the default settings with some changed, or raise `InputError`."""
    defaults = default_settings(problem, agent)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"settings = {changes!r} is not a dict. Give one like {{'width': 128}}.")
    kinds, values = {field.name: field.type for field in fields(defaults)}, asdict(defaults)
    for name, value in (changes or {}).items():
        one_of(f"{agent} setting", name, kinds)
        values[name] = _checked(name, value, kinds[name])
    settings = type(defaults)(**values)
    _check_memory(problem, settings)
    return settings


def _checked(name: str, value: Any, kind: Any) -> Any:
    if kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} = {value!r} is not allowed. Use true or false.")
        return value
    if kind is str:
        return one_of(name, value, _ALLOWED[name])
    low, high = _ALLOWED[name]
    if kind is int:
        return whole_number(name, value, low, high)
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:
        raise InputError(f"{name} = {value!r} is not allowed. Use a number from {low} to {high}.")
    return float(value)


def _transition_size(problem: Problem) -> int:
    return 4 * problem.n_products + 2 * problem.horizon + 5


def _check_memory(problem: Problem, settings: Settings) -> None:
    size, hidden = _transition_size(problem), 2 * settings.width * settings.depth
    steps = settings.episodes * problem.horizon
    needs = {"episodes": steps * size}
    if isinstance(settings, PathwiseSettings):
        copies = problem.n_products if settings.network == "shared" else 1
        needs["episodes"] += steps * (copies * hidden + 100 * problem.n_products)
    if isinstance(settings, PPOSettings | ReplaySettings):
        needs["batch_size"] = settings.batch_size * (size + 3 * hidden)
    if isinstance(settings, ReplaySettings):
        needs["buffer_size"] = settings.buffer_size * size
    for name, numbers in needs.items():
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"{name} = {getattr(settings, name)} would hold {numbers:,} numbers in memory, "
                f"and the limit is {MAX_NUMBERS:,}. Lower it."
            )
