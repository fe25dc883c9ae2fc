"""The bound is a bound, and the policy comes close to it."""

import numpy as np
import pytest

from subst_env import InputError, load_problem, make_category
from subst_env.solvers import base_stock, evaluate, load_solution, myopic, solve
from subst_env.solvers.decomposition import certificate, signal, tuning
from subst_env.solvers.decomposition.lookahead import best_decision
from subst_env.solvers.decomposition.relaxation import split_of
from tests.problems import REFERENCES, edge_problems, random_problem, solved, states

pytestmark = [
    pytest.mark.filterwarnings("error::subst_env.solvers.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The tolerance of"),
]
slow = pytest.mark.slow
EDGES = {name: each for name, each in edge_problems().items() if each.choice.name != "locational"}


def model_of(seed):
    return ["logit", "linear"][seed % 2]


def check_sandwich(exact, loosest):
    bounded = solve(exact.problem, "decomposition")
    assert exact.expected_value - exact.error <= bounded.upper_bound
    assert bounded.certified_gap.mean <= loosest
    # Exact regret gives the policy's value a second time, with no use of the bound.
    true, claimed = evaluate(bounded, exact, 200).value, bounded.policy_value
    widths = true.high - true.low + claimed.high - claimed.low
    assert abs(true.mean - claimed.mean) <= widths + bounded.error
    stock = states(exact, 50).clip(max=bounded.top)
    for period in range(exact.problem.horizon):
        excess = bounded.value(stock, period) - exact.value(stock, period)
        assert excess.min() >= -(exact.error + bounded.error)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[slow] * (name == "logit-price-bounds"))
        for name in REFERENCES
        if "locational" not in name
    ],
)
def test_reference_problems(name):
    check_sandwich(solved(name), 0.03)


@pytest.mark.parametrize(
    ("seed", "products"),
    [
        *[(seed, 2) for seed in range(6)],
        *[pytest.param(seed, 2 + seed % 3 // 2, marks=slow) for seed in range(6, 24)],
        *[pytest.param(seed, 4, marks=slow) for seed in (1, 2)],
    ],
)
def test_random_problems(seed, products):
    problem = random_problem(seed, products, 2 if products == 4 else None, model_of(seed))
    check_sandwich(solve(problem), 0.05)


@slow
@pytest.mark.parametrize("name", EDGES)
def test_edge_problems(name):
    check_sandwich(solve(EDGES[name]), 0.03)


@pytest.mark.parametrize("seed", range(12))
def test_every_tangent_lies_above_the_coupled_revenue_and_touches_it(seed):
    problem, rng = random_problem(seed, 6, 1, model_of(seed)), np.random.default_rng(seed)
    if problem.choice.name == "logit":
        choice = problem.to_dict()["choice"] | {"price_sensitivity": rng.uniform(0.2, 3, 6)}
        problem = problem.replace(choice=choice, prices={})
    split, shares = split_of(problem), rng.dirichlet(np.ones(7), 300)[:, :6]
    own = split.piece.linear - split.quadratic * shares / 2 - split.entropy * np.log(shares)
    remainder = problem.choice.revenue(shares) - (own * shares).sum(1)
    for row in range(30):
        slopes, intercept = split.tangent(shares[row])
        room = shares @ slopes + intercept - remainder
        assert room.min() >= -1e-9
        assert room[row] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_the_logit_search_finds_what_the_general_kernel_does(seed):
    problem = random_problem(seed, 7, 1, "logit")
    stage, stock = myopic(problem).stage(0), np.random.default_rng(seed).uniform(-9, 40, (20, 7))
    decision, general = best_decision(stage, stock), stage.maximise(stock, stage.ceiling)
    assert stage.at(decision.order_up_to, decision.shares).value == pytest.approx(
        general.value, rel=1e-7, abs=1e-5
    )


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("category-10", 1e-3),
        pytest.param("category-50", 3e-4, marks=slow),
        pytest.param("category-200", 2e-4, marks=slow),
        pytest.param("category-50-shock", 5e-3, marks=slow),
    ],
)
def test_category_scenarios(name, target):
    solution = solved(name)
    gap, result = solution.certified_gap, evaluate(myopic(name), solution, 20)
    assert solution.converged
    assert 0 < gap.low < gap.high <= target
    assert gap.high - gap.low < gap.mean / 2
    assert result.gap.low >= 0.01
    assert (
        abs(result.value.mean - result.monte_carlo.mean)
        <= result.monte_carlo.high - result.monte_carlo.low
    )


def test_a_gap_against_the_bound_is_never_called_exact():
    solution = solved("category-10")
    result = evaluate(base_stock("category-10"), solution, 30)
    assert (result.method, result.pricing_regret) == ("bound", None)
    assert result.gap_text().startswith("at most")
    assert result.versus_solver.high < 0
    assert "exact" not in repr(result) + repr(solution)
    assert evaluate(solution, solution, 30).versus_solver.mean == 0


def test_a_loose_certificate_says_so():
    assert "loose" in repr(solve(EDGES["covered by a ceiling"], "decomposition"))


@slow
def test_the_signal_tightens_the_bound_under_a_common_shock(monkeypatch):
    problem = make_category(6, horizon=3, volume_shock=0.6).replace(start={})
    tight = solve(problem, tolerance=1e-3)
    blind = signal.Signal.constant(problem)
    monkeypatch.setattr(tuning.Signal, "predicting", lambda *_: blind)
    assert tight.certified_gap.high < solve(problem, tolerance=1e-3).certified_gap.low


def test_the_scenarios_are_what_the_generator_makes():
    for size in (10, 50, 200):
        assert make_category(size) == load_problem(f"category-{size}")
        assert make_category(size, horizon=12, frictions=True) == load_problem(f"shop-{size}")
    assert make_category(50, volume_shock=0.3) == load_problem("category-50-shock")
    assert make_category(10, seed=1) != make_category(10)


def test_a_problem_past_the_size_limit_is_refused():
    with pytest.raises(InputError, match="up to 50,000"):
        solve(make_category(100, horizon=501))
    with pytest.raises(InputError, match="from 1 to 1000"):
        make_category(1001)


def wide_start(products, **keys):
    noise = {"form": "proportional", "distribution": "uniform", "half_width": 200}
    return load_problem(
        {
            "products": products,
            "horizon": 4,
            "discount": 0.95,
            "choice": {"model": "logit", "quality": np.linspace(11.6, 10.2, products).round(1)},
            "demand": {"market_size": 400, "noise": noise},
            "costs": {"purchase": 10, "holding": 0.5, "backlog": 4.5, "salvage": 6},
            "start": {"low": 0, "high": 150},
        }
        | keys
    )


@slow
def test_tangents_for_each_start_tighten_the_bound(tmp_path):
    solution = solve(wide_start(10))
    assert 0 < solution.certified_gap.low < solution.certified_gap.high < 0.0034 / 3
    assert evaluate(solution, solution, 200).gap.high < 0.0025
    solution.save(tmp_path / "wide.npz")
    assert load_solution(tmp_path / "wide.npz").upper_bound == solution.upper_bound


@slow
def test_the_bound_stays_above_the_optimum_when_starts_have_their_own_tangents(monkeypatch):
    monkeypatch.setattr(certificate, "is_worth_trying", lambda _: True)
    problem = wide_start(2, horizon=2, start={"low": 0, "high": 500})
    bounded, exact = solve(problem, "decomposition"), solve(problem)
    assert bounded.start_gain > 0
    assert bounded.upper_bound >= exact.expected_value - exact.error
