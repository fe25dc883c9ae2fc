"""The networks that map observations to actions. Saved agents depend on their layouts."""

from itertools import pairwise
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subst_env.arrays import Array, Floats, Ints, namespace
from subst_env.envs.encoding import Encoding
from subst_env.envs.encoding.discrete import DiscreteEncoding, IndexedEncoding
from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of

ACTIVATIONS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
CODE_SIZE = 8
"""The length of the shared network's codes. Saved agents fix it."""


def build_network(problem: Problem, settings: Any, gated: bool = False) -> nn.Module:
    """Return an untrained network for some `Settings`, which ends in a tanh or else a `Gate`."""
    encoding = settings.encoding(problem)
    shape = settings.width, settings.depth, settings.activation
    if isinstance(encoding, IndexedEncoding):
        return dense(encoding.observation_size, encoding.count, *shape).append(Greedy())
    size = encoding.action_size + gates_of(problem) * gated
    if getattr(settings, "network", "dense") == "shared":
        shared = SharedNetwork(problem, *shape, size // problem.n_products, squash=not gated)
        return nn.Sequential(shared, Gate(problem)) if gated else shared
    layers = dense(encoding.observation_size, size, *shape)
    spread_over_stock(cast(nn.Linear, layers[0]), encoding)
    return ending(layers, encoding, settings) if gated else layers.append(nn.Tanh())


def ending(layers: nn.Sequential, encoding: Encoding, settings: Any) -> nn.Sequential:
    """Finish a dense network of PPO's. For "discrete" actions its last layer is replaced."""
    if not isinstance(encoding, DiscreteEncoding):
        return layers.append(Gate(encoding.problem))
    layers[-1] = Logits(encoding, settings.width, settings.log_std)
    return layers.append(Greedy(encoding.sizes.tolist()))


def dense(inputs: int, outputs: int, width: int, depth: int, activation: str) -> nn.Sequential:
    """Return a fully connected network whose first outputs are all zero."""
    layers: list[nn.Module] = []
    for sizes in pairwise([inputs, *[width] * depth]):
        layers += [nn.Linear(*sizes), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers, start_at(nn.Linear(width, outputs), 0.0))


def start_at(layer: nn.Linear, output: float) -> nn.Linear:
    """Make a layer give one output for any input, and return it."""
    nn.init.zeros_(layer.weight)
    nn.init.constant_(layer.bias, output)
    return layer


@torch.no_grad()
def spread_over_stock(layer: nn.Linear, encoding: Encoding) -> None:
    """Start a first layer with sharp features whose breakpoints cover the usual range of stock.

    Periods start out alike, so that what is learned in one holds in the others until it must not.
    """
    problem, width, size = encoding.problem, encoding.clock, encoding.observation_size
    weights = 2 * torch.randn(layer.out_features, width) / width**0.5
    breakpoints = (2 if problem.has_frictions else 3) * torch.rand_like(weights)
    layer.weight[:, :width] = weights
    layer.weight[:, width + 1 : size] = 0
    layer.bias.copy_(-(weights * breakpoints).sum(1))


def gates_of(problem: Problem) -> int:
    """Return how many entries PPO adds to an action: one a product if placing an order costs."""
    return problem.n_products * bool(problem.order_cost.any() or problem.joint_order_cost.any())


def gated(action: Array, gates: int) -> Array:
    """Return an action without its last entries, each of which cancels an order if below zero."""
    if not gates:
        return action
    xp = namespace(action)
    stock = xp.where(action[..., -gates:] < 0, -1.0, action[..., :gates])
    return xp.concatenate([stock, action[..., gates:-gates]], -1)


class Gate(nn.Module):
    """Lets a smooth network jump from no order to a large one, as an (s, S) policy does."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.gates = gates_of(problem)

    def forward(self, action: Tensor) -> Tensor:
        return gated(action, self.gates)


class Logits(nn.Module):
    """The logits of a "discrete" action, from a mean order, a bonus for none, and rungs' logits.

    PPO picks so in a hidden market. The prices that teach lie on both sides of one that teaches
    nothing. Noise around that price would experiment in training, and its mean never would. So a
    rung is a categorical choice. An order is a normal density on its whole numbers, which unlike
    free logits knows that 7 is near 8.
    """

    middle: Tensor
    slope: Tensor
    entries: Tensor

    def __init__(self, encoding: DiscreteEncoding, width: int, log_std: float) -> None:
        super().__init__()
        problem = encoding.problem
        orders, rungs = np.split(encoding.sizes, [problem.n_products])
        self.owner = np.repeat(np.arange(len(orders)), orders)
        self.parts = [len(orders), len(orders), int(rungs.sum())]
        self.linear = start_at(nn.Linear(width, sum(self.parts)), 0.0)
        self.log_std = nn.Parameter(torch.full((len(orders),), log_std))
        sizes = {
            "middle": scales_of(problem).stock / problem.pack,
            "slope": (encoding.slope[0] / problem.pack).clip(min=3),
            "entries": np.concatenate([np.arange(size) for size in orders]),
        }
        for name, size in sizes.items():
            self.register_buffer(name, torch.tensor(size).float())

    def forward(self, features: Tensor) -> Tensor:
        mean, none, rungs = self.linear(features).split(self.parts, -1)
        mean, std = self.middle + self.slope * mean, self.slope * self.log_std.exp()
        scores = (self.entries - mean[:, self.owner]) / std[self.owner]
        return torch.cat([none[:, self.owner] * (self.entries == 0) - scores**2 / 2, rungs], -1)


class Greedy(nn.Module):
    """Picks the best of all indexed actions, or given their `sizes`, each entry's best value."""

    sizes: list[int] | None = None

    def __init__(self, sizes: list[int] | None = None) -> None:
        super().__init__()
        self.sizes = sizes

    def forward(self, values: Tensor) -> Tensor:
        entries = values.split(self.sizes or values.shape[-1], -1)
        return torch.stack([own.argmax(-1) for own in entries], -1).to(values)


class Recurrent(nn.Module):
    """An LSTM over an episode's observations, and a dense network from its output to actions."""

    def __init__(self, lstm: nn.LSTM, head: nn.Module) -> None:
        super().__init__()
        self.lstm, self.head = lstm, head

    def act(self, seen: Tensor, memory: Any, is_first: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Return n actions and the next memory (2, n, cells). A first observation clears it."""
        shape = 2, len(seen), self.lstm.hidden_size
        if is_first.all():
            memory = np.zeros(shape)
        if getattr(memory, "shape", None) != shape:
            raise InputError(
                "This agent remembers the episode's sales. Give predict the state that it last "
                "returned, as in `action, state = agent.predict(observation, state)`."
            )
        kept = torch.from_numpy(np.where(is_first[:, None], 0, memory)).to(seen)
        outputs, following = self.lstm(seen[None], (kept[:1], kept[1:]))
        return self.head(outputs[0]).numpy(), torch.cat(following).numpy()


class SharedNetwork(nn.Module):
    """One small network that every product uses, so its cost is linear in their number.

    A product's input is its own stock, open orders and ages, a summary of all products', and a
    learned code for that product and period. The summary is a share-weighted mean. Outputs are each
    product's first, then each product's second, and so on.
    """

    weights: Tensor

    def __init__(
        self,
        problem: Problem,
        width: int,
        depth: int,
        activation: str,
        outputs: int = 2,
        squash: bool = True,
    ) -> None:
        super().__init__()
        share, layout = torch.tensor(scales_of(problem).share), problem.state
        periods, clock = (0, 0) if problem.infinite else (problem.horizon, 1 + problem.horizon)
        waiting, ages = _runs(layout.first, layout.slots), _runs(layout.oldest, layout.shelf_life)
        self.columns = np.column_stack([np.arange(layout.products), waiting, ages])
        self.width, self.squash, own = layout.width, squash, self.columns.shape[1] + CODE_SIZE
        self.register_buffer("weights", (share / share.sum()).float())
        self.codes = nn.Parameter(torch.zeros(periods, problem.n_products, CODE_SIZE))
        self.identity = nn.Parameter(0.1 * torch.randn(problem.n_products, CODE_SIZE))
        self.summary = nn.Sequential(nn.Linear(own, CODE_SIZE), nn.Tanh())
        self.context = nn.Linear(CODE_SIZE + clock, CODE_SIZE)
        self.product = dense(own + CODE_SIZE, outputs, width, depth, activation)

    def forward(self, observation: Tensor) -> Tensor:
        products = len(self.weights)
        state, clock = observation[:, : self.width], observation[:, self.width :]
        amounts = nn.functional.pad(state, (0, 1))[:, self.columns]
        codes = (clock[:, 1:] @ self.codes.flatten(1)).unflatten(1, (products, CODE_SIZE))
        own = torch.cat([amounts, codes + self.identity], -1)
        pooled = (self.weights[:, None] * self.summary(own)).sum(1)
        context = self.context(torch.cat([pooled, clock], -1))
        inputs = torch.cat([own, context[:, None].expand(-1, products, -1)], -1)
        outputs = self.product(inputs).transpose(1, 2).flatten(1)
        return outputs.tanh() if self.squash else outputs


def _runs(first: Ints, lengths: Ints) -> Ints:
    """Return each product's run of columns, with -1 where it is shorter than the longest."""
    ahead = np.arange(lengths.max())
    return np.where(ahead < lengths[:, None], first[:, None] + ahead, -1)
