"""The networks that map observations to actions. Saved agents depend on their layouts."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from subst_env.envs.encoding import encoding_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of

ACTIVATIONS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
CODE_SIZE = 8


def dense(inputs: int, outputs: int, width: int, depth: int, activation: str) -> nn.Sequential:
    """Return a fully connected network whose first outputs are all zero."""
    layers: list[nn.Module] = []
    for sizes in pairwise([inputs, *[width] * depth]):
        layers += [nn.Linear(*sizes), ACTIVATIONS[activation]()]
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


@torch.no_grad()
def spread_over_stock(layer: nn.Linear, problem: Problem) -> None:
    """Start a first layer with sharp features that bend all over the usual range of stock.

    Periods start out alike, so that what is learned in one holds in the others until it must not.
    """
    products, size = problem.n_products, encoding_of(problem).observation_size
    weights = 2 * torch.randn(layer.out_features, products) / products**0.5
    bends = 3 * torch.rand_like(weights)
    layer.weight[:, :products] = weights
    layer.weight[:, products + 1 : size] = 0
    layer.bias.copy_(-(weights * bends).sum(1))


class SharedNetwork(nn.Module):
    """One small network that every product uses, so its cost is linear in their number.

    A product's input is its own stock, a summary of all stocks, and a learned code for that
    product and period. The summary is the share-weighted mean of a few functions of each stock.
    """

    weights: Tensor

    def __init__(self, problem: Problem, width: int, depth: int, activation: str) -> None:
        super().__init__()
        share = torch.tensor(scales_of(problem).share)
        self.register_buffer("weights", (share / share.sum()).float())
        self.codes = nn.Parameter(torch.zeros(problem.horizon, problem.n_products, CODE_SIZE))
        self.identity = nn.Parameter(0.1 * torch.randn(problem.n_products, CODE_SIZE))
        self.summary = nn.Sequential(nn.Linear(1 + CODE_SIZE, CODE_SIZE), nn.Tanh())
        self.context = nn.Linear(CODE_SIZE + 1 + problem.horizon, CODE_SIZE)
        self.product = dense(1 + 2 * CODE_SIZE, 2, width, depth, activation)

    def forward(self, observation: Tensor) -> Tensor:
        products = len(self.weights)
        stock, clock = observation[:, :products], observation[:, products:]
        codes = (clock[:, 1:] @ self.codes.flatten(1)).unflatten(1, (products, CODE_SIZE))
        own = torch.cat([stock[..., None], codes + self.identity], -1)
        pooled = (self.weights[:, None] * self.summary(own)).sum(1)
        context = self.context(torch.cat([pooled, clock], -1))
        inputs = torch.cat([own, context[:, None].expand(-1, products, -1)], -1)
        return self.product(inputs).transpose(1, 2).flatten(1).tanh()
