"""Choice models and shocks against their definitions."""

import numpy as np
import pytest
from scipy import stats

from subst_env import load_problem
from subst_env.model.distributions import DISTRIBUTIONS
from subst_env.model.shocks import draw_episodes
from tests.problems import random_problem


def feasible_shares(problem, seed, count=200):
    draws = np.random.default_rng(seed).dirichlet(np.ones(problem.n_products + 1), count)[:, 1:]
    return problem.choice.confine(draws, problem.market[0])


@pytest.mark.parametrize("model", ["logit", "linear", "locational"])
@pytest.mark.parametrize("seed", range(6))
def test_prices_and_shares_invert_each_other_and_revenue_is_concave(model, seed):
    problem = random_problem(seed, 2 if model == "locational" else 2 + seed % 3, 1, model)
    choice, market = problem.choice, problem.market[0]
    first, second = feasible_shares(problem, 1), feasible_shares(problem, 2)
    prices = choice.prices(first)
    assert (prices >= market.low - 1e-7).all()
    assert (prices <= market.high + 1e-7).all()
    assert choice.shares(prices) == pytest.approx(first, abs=1e-9)
    ends = (choice.revenue(first) + choice.revenue(second)) / 2
    assert (choice.revenue((first + second) / 2) >= ends - 1e-9).all()


@pytest.mark.parametrize("seed", range(8))
def test_locational_prices_give_their_shares_when_customers_choose(seed):
    problem = random_problem(seed, 2, 1, "locational")
    choice, places = problem.choice, (np.arange(20_000) + 0.5) / 20_000
    distance = abs(places[:, None] - choice.positions)
    for shares in feasible_shares(problem, seed, 30):
        # A trace of extra mismatch cost sends a tie to the nearer product.
        utility = choice.quality - (choice.mismatch_cost + 1e-7) * distance - choice.prices(shares)
        bought = utility.argmax(1)[utility.max(1) >= 0]
        assert np.bincount(bought, minlength=2) / len(places) == pytest.approx(shares, abs=2e-4)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_matches_scipy(name):
    shock, sigma = DISTRIBUTIONS[name](np.array([2.0]), np.array([5.0])), np.log(1.16) ** 0.5
    truth = {
        "uniform": stats.uniform(-2, 4),
        "normal": stats.norm(0, 2),
        "gamma": stats.gamma(6.25, -5, 0.8),
        "lognormal": stats.lognorm(sigma, -5, 5 * np.exp(-(sigma**2) / 2)),
    }[name]
    assert (truth.mean(), truth.std()) == pytest.approx((0, shock.std[0]))
    assert shock.quantile([0.1, 0.95]) == pytest.approx(truth.ppf([0.1, 0.95]))
    excess = truth.expect(lambda x: x - 1, lb=1)
    assert np.ravel(shock.tail(np.ones(1))) == pytest.approx([truth.sf(1), excess])
    assert (
        stats.kstest(shock.sample(np.random.default_rng(0), (5000, 1))[:, 0], truth.cdf).pvalue
        > 1e-3
    )


def test_noise_has_the_stated_spread_and_correlation():
    noise = draw_episodes(load_problem("linear"), np.random.default_rng(0), 4000).noise.reshape(
        -1, 2
    )
    assert noise.std(0) == pytest.approx([9, 8], rel=0.02)
    assert np.corrcoef(noise.T)[0, 1] == pytest.approx(0.5, abs=0.02)
