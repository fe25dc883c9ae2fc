"""An optimum that shares no code with the solvers: the whole scenario tree as one programme.

Every node has its own orders and prices (shares, for linear choice). Branches are Gauss points,
expected holding and backlog costs are closed forms, and L-BFGS-B climbs torch's gradient. It takes
one uniform or normal source of randomness, or a constant lognormal volume,
and reads only the problem's plain data.
"""

import itertools
import math

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy import optimize


def tree_optimum(problem, inventory, branches, even=False):
    """Return the optimal value from an inventory, and the first order-up-to levels and shares.

    With `even`, normal scores are evenly spaced, which suits a kinked value better.
    """
    size, logit = problem.n_products, problem.choice.name == "logit"
    draws, mass = _branches(problem, branches, even)
    chances = [torch.ones(1, dtype=torch.float64)]
    for _ in range(problem.horizon - 1):
        chances.append(torch.outer(chances[-1], mass).ravel())
    periods = np.repeat(np.arange(problem.horizon), [len(chance) for chance in chances])
    low, high, start = np.zeros((3, len(periods), 2, size))
    high[:, 0], start[:, 0] = np.inf, 10
    if logit:
        low[:, 1], high[:, 1] = problem.market.low[periods], problem.market.high[periods]
        start[:, 1] = problem.purchase[periods] + 3
    else:
        low[:, 1], high[:, 1], start[:, 1] = 1e-9, 1, 0.3 / size
    # Unlikely nodes barely move the objective, so their variables are stretched to match.
    unit = (
        np.array([[10], [1 if logit else 0.1]]) / torch.cat(chances).numpy()[:, None, None] ** 0.5
    )
    first = {}

    def loss(flat):
        scaled = torch.tensor(flat.reshape(low.shape), requires_grad=True)
        stock, value = torch.tensor(np.array([inventory], float)), 0
        for t, nodes in enumerate((scaled * torch.tensor(unit)).split([len(c) for c in chances])):
            prices, shares = _prices_and_shares(problem.choice, nodes[:, 1])
            levels, mean = stock + nodes[:, 0], problem.market_size[t] * shares
            spread = _spread(problem, t, shares)
            short = spread * _loss(problem, (levels - mean) / spread)
            cost, holding, backlog = (
                torch.tensor(a[t]) for a in (problem.purchase, problem.holding, problem.backlog)
            )
            cash = problem.discount * prices * mean - cost * nodes[:, 0] - backlog * short
            cash = cash - holding * (levels - mean + short)
            if t == problem.horizon - 1:
                cash = cash + problem.discount * torch.tensor(problem.salvage) * (levels - mean)
            value = value + problem.discount**t * chances[t] @ cash.sum(1)
            stock = ((levels - mean)[:, None] - spread[:, None] * draws).reshape(-1, size)
            if t == 0:
                first.update(levels=levels[0].detach().numpy(), shares=shares[0].detach().numpy())
            first["feasible"] = first.get("feasible", True) if t else True
            first["feasible"] &= bool(shares.sum(1).max() < 1 and prices.min() >= 0)
        value.backward()
        return -value.item(), -scaled.grad.numpy().ravel()

    result = optimize.minimize(
        loss,
        (start.clip(low, high) / unit).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds((low / unit).ravel(), (high / unit).ravel()),
        options={"maxiter": 3000, "ftol": 1e-13, "gtol": 1e-7, "maxcor": 30},
    )
    value = -loss(result.x)[0]
    assert first["feasible"], "the tree leaves out the limits on total share and on linear prices"
    return value, first["levels"], first["shares"]


def _prices_and_shares(choice, chosen):
    if choice.name == "logit":
        weights = torch.exp(
            torch.tensor(choice.quality) - torch.tensor(choice.price_sensitivity) * chosen
        )
        return chosen, weights / (1 + weights.sum(1, keepdim=True))
    inverse = torch.tensor(np.linalg.inv(choice.slopes))
    return (torch.tensor(choice.intercept) - chosen) @ inverse.T, chosen


def _shock(problem):
    return problem.volume or problem.noise


def _branches(problem, count, even):
    rule = leggauss if _shock(problem).name == "uniform" else hermegauss
    points, weights = rule(count)
    if even:
        points = np.linspace(-5, 5.5, count)
        weights = np.exp(-points * points / 2)
    if _shock(problem).name == "lognormal":
        std, sigma = _lognormal(problem)
        points = np.expm1(sigma * points - sigma**2 / 2) / std
    sources = 1 if problem.volume else problem.n_products
    picks = np.array(list(itertools.product(range(count), repeat=sources)))
    return torch.tensor(points[picks]), torch.tensor((weights / weights.sum())[picks].prod(1))


def _lognormal(problem):
    return problem.volume.width[0], math.sqrt(math.log1p(problem.volume.width[0] ** 2))


def _spread(problem, t, shares):
    if problem.volume:
        return shares * problem.market_size[t] * problem.volume.width[t]
    width = torch.tensor(problem.noise.width[t])
    return width * (shares if problem.proportional else torch.ones_like(shares))


def _loss(problem, z):
    """E(Z - z)^+ for Z uniform on [-1, 1], or normal or lognormal with mean 0 and variance 1."""
    if _shock(problem).name == "lognormal":
        std, sigma = _lognormal(problem)
        level = 1 + std * z
        score = level.clip(min=1e-30).log() / sigma + sigma / 2
        return (torch.special.ndtr(sigma - score) - level * torch.special.ndtr(-score)) / std
    if _shock(problem).name == "uniform":
        return (1 - z.clip(-1, 1)) ** 2 / 4 + (-1 - z).clip(min=0)
    return torch.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * torch.special.ndtr(-z)
