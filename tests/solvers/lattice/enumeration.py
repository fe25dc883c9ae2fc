"""Whole-unit problems by plain recursion over every order, price, demand and second choice.

It shares no code with the solver or with the model's transition, and has no ranges: states are
visited as they arise. Orders stop at the capacity or at `most`.
"""

import math
from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
from scipy import stats


class Enumeration:
    def __init__(self, problem, most=8, negligible=1e-13):
        self.problem, self.most, self.negligible = problem, most, negligible
        self.products = range(problem.n_products)
        self.transitions = 0
        for name in ("value", "outcomes", "demands", "switched", "offers", "after"):
            setattr(self, name, cache(getattr(self, name)))

    def offers(self, t):
        problem = self.problem
        if problem.ladder is None:
            return [(problem.market.low[t], problem.market.centre[t])]
        return list(zip(*problem.ladder.offered(t), strict=True))

    def demands(self, t, offer):
        problem, shares = self.problem, self.offers(t)[offer][1]
        customers, weights = np.array([problem.market_size[t]]), np.ones(1)
        if problem.volume is not None:
            scores = np.linspace(-7.5, 7.5, 6001)
            customers = customers * (1 + problem.volume[t].from_normal(scores)).clip(min=0)
            weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
        chances = []
        for share in shares:
            own = stats.poisson.pmf(np.arange(250)[:, None], share * customers)
            chances.append(own[: np.flatnonzero(own @ weights > self.negligible)[-1] + 1])
        names = "abc"[: len(shares)]
        joint = np.einsum(f"m,{'m,'.join(names)}m->{names}", weights, *chances, optimize=True)
        return [
            (d, float(chance)) for d, chance in np.ndenumerate(joint) if chance > self.negligible
        ]

    def switched(self, t, offer, left, away):
        """The chances of what is left once those turned away have chosen again, one by one."""
        if not any(away) or not any(left) or not self.problem.substitution.any():
            return {left: 1.0}
        shares, j = self.offers(t)[offer][1], next(j for j in self.products if away[j])
        rest, found, stays = _less(away, j), defaultdict(float), 1.0
        for k in self.products:
            if k != j and left[k] and shares[j] < 1:
                chance = self.problem.substitution[j] * shares[k] / (1 - shares[j])
                stays -= chance
                for end, then in self.switched(t, offer, _less(left, k), rest).items():
                    found[end] += chance * then
        for end, then in self.switched(t, offer, left, rest).items():
            found[end] += stays * then
        return found

    def outcomes(self, t, offer, shelf):
        """The mean cash of selling from a shelf, and the chances of what is left."""
        problem, prices = self.problem, self.offers(t)[offer][0]
        cash, lefts = 0.0, defaultdict(float)
        for demand, chance in self.demands(t, offer):
            net = tuple(y - d for y, d in zip(shelf, demand, strict=True))
            if not problem.lost_sales:
                lefts[net] += chance
                continue
            away = tuple(max(-z, 0) for z in net)
            cash -= chance * sum(u * problem.lost_sale[t, j] for j, u in enumerate(away))
            for left, then in self.switched(t, offer, tuple(max(z, 0) for z in net), away).items():
                lefts[left] += chance * then
        for left, chance in lefts.items():
            for j, z in enumerate(left):
                cost = problem.holding[t, j] * max(z, 0) + problem.backlog[t, j] * max(-z, 0)
                cash += chance * (problem.discount * prices[j] * (shelf[j] - z) - cost)
        return cash, list(lefts.items())

    def after(self, t, offer, shelf, coming):
        cash, lefts = self.outcomes(t, offer, shelf)
        arrivals, waiting = [sum(own[:1]) for own in coming], tuple(own[1:] for own in coming)
        self.transitions += len(lefts)
        return cash + self.problem.discount * sum(
            chance * self.value(t + 1, tuple(map(sum, zip(left, arrivals, strict=True))), waiting)
            for left, chance in lefts
        )

    def worth(self, t, stock, pipeline, order, offer):
        problem, lead = self.problem, self.problem.lead_time
        cost = sum(
            a * problem.purchase[t, j] + (a > 0) * problem.order_cost[t, j]
            for j, a in enumerate(order)
        )
        shelf = tuple(stock[j] + order[j] * (lead[j] == 0) for j in self.products)
        coming = tuple((*pipeline[j], order[j]) if lead[j] else () for j in self.products)
        return self.after(t, offer, shelf, coming) - cost - any(order) * problem.joint_order_cost[t]

    def orders(self, t):
        return product(*[range(int(min(most, self.most)) + 1) for most in self.problem.capacity[t]])

    def value(self, t, stock, pipeline):
        problem = self.problem
        if t == problem.horizon:
            return sum(problem.salvage[j] * (stock[j] + sum(pipeline[j])) for j in self.products)
        options = product(self.orders(t), range(len(self.offers(t))))
        return max(self.worth(t, stock, pipeline, *option) for option in options)

    def start_pipeline(self):
        row = np.concatenate([self.problem.start_low, self.problem.start_pipeline])
        return tuple(tuple(map(int, own)) for own in self.problem.state.pipeline(row))

    def expected_value(self):
        ends = zip(self.problem.start_low, self.problem.start_high, strict=True)
        starts = list(product(*[range(int(low), int(high) + 1) for low, high in ends]))
        return math.fsum(self.value(0, x, self.start_pipeline()) for x in starts) / len(starts)


def _less(amounts, j):
    return tuple(amount - (k == j) for k, amount in enumerate(amounts))
