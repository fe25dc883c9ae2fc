"""Each agent's settings, budget and track, and the problems that it handles."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

from subst_env.agents.learners.networks import ACTIVATIONS, gates_of
from subst_env.agents.records import MODEL_BASED, MODEL_FREE
from subst_env.envs.encoding import Encoding, encoding_of
from subst_env.envs.encoding.choosing import BOXES
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.features import SIMULATED, check_features
from subst_env.model.problem import Problem

MANY_PRODUCTS = 5
"""From this many products on, networks share their weights across them."""
MAX_NUMBERS = 500_000_000
"""The most numbers that a round of training, or a replay buffer, may hold."""
MAX_DQN_ACTIONS = 100_000
WINDOW = 16
"""The periods in a round of an infinite horizon."""
FAR_SIGHT = 0.995
"""The largest discount that a critic uses on an infinite horizon."""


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

    fixed: ClassVar[tuple[str, ...]] = ()
    """The settings that make the agent what its name says."""

    def played(self, problem: Problem) -> Problem:
        """Return the problem that a round plays: an infinite horizon is cut into windows."""
        return _windowed(problem, WINDOW)

    def encoding(self, problem: Problem) -> Encoding:
        """Return the encoding that the agent learns with."""
        return encoding_of(self.played(problem), self.actions, wide=True)

    def round_steps(self, problem: Problem) -> int:
        """Return the environment steps in a round."""
        return self.episodes * self.played(problem).horizon


@dataclass(frozen=True)
class PathwiseSettings(Settings):
    network: str = "dense"
    learning_rate: float = 1e-2
    bound_penalty: float = 0.02

    def played(self, problem: Problem) -> Problem:
        return _windowed(problem, WINDOW + settling(problem))


@dataclass(frozen=True)
class FVISettings(Settings):
    activation: str = "silu"
    learning_rate: float = 2e-2
    batch_size: int = 256
    epochs: int = 3
    candidates: int = 4
    draws: int = 8
    trace: float = 0.7
    exploration: float = 0.15

    fixed = "reward", "smooth"


@dataclass(frozen=True)
class PPOSettings(Settings):
    batch_size: int = 512
    epochs: int = 2
    gae_lambda: float = 0.2
    clip_range: float = 0.2
    log_std: float = -1.3
    network: str = "dense"


@dataclass(frozen=True)
class ModelFreePPOSettings(PPOSettings):
    smooth: bool = False

    fixed = ("smooth",)


@dataclass(frozen=True)
class ReplaySettings(Settings):
    activation: str = "silu"
    learning_rate: float = 2e-2
    batch_size: int = 512
    gradient_steps: int = 15
    buffer_size: int = 20_000
    tau: float = 0.2


@dataclass(frozen=True)
class ActorCriticSettings(ReplaySettings):
    actor_rate: float = 0.1


@dataclass(frozen=True)
class SACSettings(ActorCriticSettings):
    log_std: float = -2.0


@dataclass(frozen=True)
class TD3Settings(ActorCriticSettings):
    action_noise: float = 0.3
    target_noise: float = 0.02


@dataclass(frozen=True)
class DQNSettings(ReplaySettings):
    actions: str = "indexed"
    learning_rate: float = 5e-3
    batch_size: int = 256
    tau: float = 1.0
    exploration: float = 0.15

    fixed = ("actions",)


@dataclass(frozen=True)
class UntunedSettings(Settings):
    """A record of Stable-Baselines3's defaults for PPO, on one ordinary environment."""

    reward: str = "cash"
    smooth: bool = False
    episodes: int = 1
    optimizer: str = "adam"
    learning_rate: float = 3e-4

    fixed: ClassVar[tuple[str, ...]] = (
        *("smooth", "episodes", "width", "depth", "activation", "optimizer", "learning_rate"),
    )

    def played(self, problem: Problem) -> Problem:
        return problem

    def encoding(self, problem: Problem) -> Encoding:
        return encoding_of(problem, self.actions)

    def round_steps(self, problem: Problem) -> int:
        return 2048


@dataclass(frozen=True)
class UntunedDQNSettings(UntunedSettings):
    actions: str = "indexed"
    activation: str = "relu"
    learning_rate: float = 1e-4

    fixed = "actions", *UntunedSettings.fixed


_KINDS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "sac": SACSettings,
    "td3": TD3Settings,
    "pathwise": PathwiseSettings,
    "fvi": FVISettings,
    "dqn": DQNSettings,
    "ppo-model-free": ModelFreePPOSettings,
    "ppo-untuned": UntunedSettings,
    "dqn-untuned": UntunedDQNSettings,
}
AGENTS = tuple(_KINDS)

HANDLES = dict.fromkeys(AGENTS, SIMULATED)
"""The features that each agent handles."""

_STEPS_A_ROUND = {"ppo": 2048, "ppo-model-free": 2048, "fvi": 2048}
_ROUNDS = {
    "ppo": 360,
    "sac": 160,
    "td3": 200,
    "pathwise": 1000,
    "fvi": 100,
    "dqn": 200,
    "ppo-model-free": 360,
    "ppo-untuned": 10,
    "dqn-untuned": 10,
}
_SHARED_ROUNDS = {"pathwise": 600, "ppo": 300, "ppo-model-free": 300}
_ADDED = {"ppo": {"network": "dense"}}
"""The settings that the first release's files lack, with the values that it used."""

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
    "candidates": (2, 64),
    "draws": (1, 256),
    "learning_rate": (1e-9, 1),
    "bound_penalty": (0, 1000),
    "gae_lambda": (0, 1),
    "trace": (0, 1),
    "exploration": (0, 1),
    "clip_range": (1e-3, 10),
    "log_std": (-10, 2),
    "tau": (1e-6, 1),
    "actor_rate": (1e-6, 100),
    "action_noise": (0, 2),
    "target_noise": (0, 2),
}


def track_of(agent: str, settings: Mapping[str, Any] | None = None) -> str:
    """Return "model-free" if an agent sees only what `step` returns, and else "model-based".

    Args:
        agent: One of `AGENTS`.
        settings: Its settings, or only those that differ from the defaults.
    """
    kind = _KINDS[one_of("agent", agent, AGENTS)]
    is_smooth = (settings or {}).get("smooth", kind.smooth)
    return MODEL_BASED if is_smooth or kind in (PathwiseSettings, FVISettings) else MODEL_FREE


def agents_for(problem: ProblemLike) -> tuple[str, ...]:
    """Return those of `AGENTS` that can train on a problem.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    loaded = load_problem(problem)

    def trains(agent: str) -> bool:
        try:
            _check_problem(loaded, agent)
        except InputError:
            return False
        return True

    return tuple(filter(trains, AGENTS))


def settling(problem: Problem) -> int:
    """Return about how many periods a decision of an infinite horizon goes on mattering."""
    return 6 + 2 * int(problem.lead_time.max()) if problem.infinite else 0


def critic_discount(problem: Problem) -> float:
    """Return the discount of a critic, whose values must be finite."""
    return min(problem.discount, FAR_SIGHT) if problem.infinite else problem.discount


def default_settings(problem: Problem, agent: str) -> Settings:
    """Return an agent's settings for a problem."""
    settings: Any = _KINDS[one_of("agent", agent, AGENTS)]()
    _check_problem(problem, agent)
    if isinstance(settings, UntunedSettings):
        return settings
    length, products = settings.played(problem).horizon, problem.n_products
    episodes = max(8, _STEPS_A_ROUND.get(agent, 1024) // length)
    if isinstance(settings, PathwiseSettings):
        episodes = 256 if problem.infinite else max(64, 1280 // length)
    if products >= MANY_PRODUCTS and isinstance(settings, PathwiseSettings | PPOSettings):
        episodes = max(8, min(128, 1024 // products))
        settings = replace(settings, network="shared", width=32)
        if isinstance(settings, PPOSettings):
            # A critic that lags behind makes a supplier's deal look like endless profit.
            rows = max(16, 2560 // products)
            settings = replace(settings, gae_lambda=0.7, learning_rate=2e-2, batch_size=rows)
    elif isinstance(settings, PPOSettings) and problem.has_frictions:
        # The best mean of noisy orders is not the best order, so explore less, with more data.
        episodes, settings = 2 * episodes, replace(settings, log_std=-1.8, batch_size=1024)
        if settings.smooth and gates_of(problem):
            settings = replace(settings, log_std=-1.3, gae_lambda=0.5)
    if isinstance(settings, ReplaySettings):
        fits = MAX_NUMBERS // 10 // _transition_size(settings.played(problem))
        settings = replace(settings, buffer_size=min(settings.buffer_size, fits))
    return replace(settings, episodes=episodes)


def default_steps(problem: Problem, agent: str) -> int:
    """Return an agent's budget of environment steps for a problem."""
    settings, rounds = default_settings(problem, agent), _ROUNDS[agent]
    if getattr(settings, "network", None) == "shared":
        rounds = _SHARED_ROUNDS[agent]
    elif agent == "pathwise" and problem.infinite:
        rounds //= 4
    return rounds * settings.round_steps(problem)


def checked_settings(problem: Problem, agent: str, changes: Mapping[str, Any] | None) -> Settings:
    """Return the default settings with some changed, or raise `InputError`."""
    defaults = default_settings(problem, agent)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"settings = {changes!r} is not a dict. Give one like {{'width': 128}}.")
    kinds, values = {field.name: field.type for field in fields(defaults)}, asdict(defaults)
    for name, value in (changes or {}).items():
        one_of(f"{agent} setting", name, kinds)
        if name not in defaults.fixed:
            values[name] = _checked(name, value, kinds[name])
        elif value != values[name]:
            base = agent.partition("-")[0]
            other = base != agent and name not in _KINDS[base].fixed
            remedy = f"Use {base} to change it" if other else "Leave it out"
            raise InputError(f"{agent} always has {name} = {values[name]!r}. {remedy}.")
    settings = type(defaults)(**values)
    _check_memory(settings.played(problem), settings)
    return settings


def stored_settings(problem: Problem, agent: str, stored: Mapping[str, Any]) -> Settings:
    """Return the settings in a file of this release or an earlier one."""
    return checked_settings(problem, agent, {**_ADDED.get(agent, {}), **stored})


def identifying_settings(
    problem: Problem, agent: str, changes: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return checked settings as a dict that is the same in every release for the same run."""
    chosen, defaults = checked_settings(problem, agent, changes), default_settings(problem, agent)
    added = _ADDED.get(agent, {})
    return {
        name: value
        for name, value in asdict(chosen).items()
        if not (name in added and added[name] == value == getattr(defaults, name))
    }


@lru_cache(maxsize=32)
def _windowed(problem: Problem, length: int) -> Problem:
    return problem.replace(episode_length=length) if problem.infinite else problem


def _check_problem(problem: Problem, agent: str) -> None:
    check_features(problem, agent, HANDLES)
    kind = _KINDS[agent]
    if kind is FVISettings and problem.n_products >= MANY_PRODUCTS:
        raise InputError(
            f"fvi handles at most {MANY_PRODUCTS - 1} products, and {problem.name!r} has "
            f"{problem.n_products}. Use ppo or pathwise."
        )
    if kind.actions == "indexed":
        try:
            fits = kind().encoding(problem).count <= MAX_DQN_ACTIONS  # type: ignore[attr-defined]
        except InputError:
            fits = False
        if not fits:
            raise InputError(
                f"{agent} lists every decision, so it needs demand.whole_units, prices.ladder or "
                f"fixed prices, and at most {MAX_DQN_ACTIONS:,} decisions. {problem.name!r} is "
                "not such a problem. Use ppo."
            )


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
