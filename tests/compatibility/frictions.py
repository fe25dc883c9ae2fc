"""Problems with frictions, their solutions and their agents, through the public API.

tests/data/release/frictions holds what commit c05832f gave. With a checkout of that commit on
PYTHONPATH, this file writes it again: `python tests/compatibility/frictions.py FOLDER`.
"""

import contextlib
import json
import pickle
import signal
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np

import subst_env
from subst_env import load_problem, make_category
from subst_env.solvers import RecordRegret, base_stock, evaluate, random_policy, solve

_ONE = {
    "products": 1,
    "horizon": 3,
    "discount": 0.95,
    "choice": {"model": "logit", "quality": [5.0], "price_sensitivity": 0.5},
    "demand": {"market_size": 5, "whole_units": True},
    "costs": {"purchase": 4, "holding": 0.4, "order": 2},
    "start": {"low": 0, "high": 3},
}
_LOST = _ONE | {"shortage": {"rule": "lost"}}
_LADDER = _LOST | {"prices": {"ladder": [[8, 9.5, 11.5]]}}
_NOISE = {"form": "proportional", "distribution": "uniform", "half_width": 3}
LATTICES = {
    "whole-units": _ONE | {"costs": _ONE["costs"] | {"backlog": 3, "salvage": 2}},
    "continuous": _LOST | {"demand": {"market_size": 5, "noise": _NOISE}},
    "two-products": _LOST
    | {
        "products": 2,
        "choice": _ONE["choice"] | {"quality": [5.0, 4.4]},
        "prices": {"ladder": [[8, 11], [7.5, 10]]},
        "costs": {"purchase": [4, 3.5], "holding": 0.4, "lost_sale": 1, "joint_order": 2},
        "shortage": {"rule": "lost", "substitution": 0.6},
        "supply": {"capacity": 5},
    },
    "pipeline": _LADDER | {"horizon": 5, "supply": {"lead_time": 2}},
    "discounted": _LADDER | {"horizon": "infinite", "episode_length": 6},
    "average": _LADDER
    | {"horizon": "infinite", "episode_length": 6, "discount": 1, "supply": {"lead_time": 1}},
}
_TOO_LARGE = LATTICES["average"] | {"supply": {"lead_time": 20}}
_TINY = {"episodes": 4, "width": 4}
RUNS = {
    "fvi": ("pipeline", _TINY | {"batch_size": 8}),
    "dqn": ("two-products", _TINY | {"gradient_steps": 2, "batch_size": 8, "buffer_size": 48}),
    "ppo": ("pipeline", _TINY),
}
ROUNDS = 4
_SCENARIOS = ("LostSales", "Switching", "LeadTime", "OrderCost", "CornerShop", "Shop10")
_INFO = ("demand", "order", "prices")
_PACKAGES = ("", ".envs", ".solvers", ".agents", ".benchmark", ".fitting", ".cli")


def episodes(problem, actions):
    """Return each step's observations, rewards and total info: alone, then in a batch."""
    rng, played = np.random.default_rng(0), []
    options = {"problem": problem, "actions": actions}
    for env in (gym.make("SubstEnv-v0", **options), gym.make_vec("SubstEnv-v0", 3, **options)):
        one = getattr(env, "single_action_space", env.action_space)
        env.reset(seed=7)
        for _ in range(env.unwrapped.problem.horizon):
            draw = rng.random(env.action_space.shape)
            if isinstance(one, gym.spaces.Box):
                action = 1.8 * draw - 0.9
            else:
                action = (draw * (one.nvec if one.shape else one.n)).astype(int)
            seen, reward, _, _, info = env.step(action)
            total = sum(np.sum(info[key]) for key in _INFO)
            played.append([seen.ravel()[0], seen.astype(float).sum(), np.sum(reward), total])
    return np.array(played)


def states(problem):
    """Return some small stocks, and what is on order with each."""
    stock = np.array([[0.0, 0.0], [1.0, 3.0], [3.0, 1.0]])[:, np.arange(problem.n_products) % 2]
    return stock, [[[k % 2] * max(lead - 1, 0) for lead in problem.lead_time] for k in range(3)]


def decisions(policy):
    stock, pipeline = states(policy.problem)
    decision = policy.decide(stock, 1, pipeline=pipeline)
    return np.hstack([decision.order, decision.prices]).tolist()


def answers(solution):
    """Return what a solution says of itself and of some states."""
    said = {"value": solution.expected_value, "decisions": decisions(solution)}
    if solution.method != "reference":
        stock, pipeline = states(solution.problem)
        said["values"] = solution.value(stock, 1, pipeline=pipeline).tolist()
    return said | {"error": solution.error}


def regrets(solution):
    """Return the regret of a policy that needs no tuning, and that of a tuned rule."""
    policies = random_policy(solution.problem), base_stock(solution.problem)
    return [evaluate(policy, solution, 20).regret.mean for policy in policies]


def trained(name, **options):
    from subst_env.agents import train

    problem, settings = RUNS[name]
    steps = ROUNDS * settings["episodes"] * LATTICES[problem]["horizon"]
    return train(LATTICES[problem], name, 0, steps, settings=settings, **options)


def write_agents(folder):
    from subst_env.agents import training

    advance, gave = training._Run.advance, {}

    def interrupted(run):
        if run.steps == run.round_steps:
            signal.raise_signal(signal.SIGINT)
        advance(run)

    for name in RUNS:
        agent = trained(name)
        agent.save(folder / f"agent-{name}.npz")
        gave[name] = decisions(agent)
        with patch.object(training._Run, "advance", interrupted):  # noqa: SIM117
            with contextlib.suppress(KeyboardInterrupt):
                trained(name, out=folder / f"run-{name}")
        for log in (folder / f"run-{name}" / "tensorboard").iterdir():
            log.unlink()
    return gave


def write_names(folder):
    root = Path(subst_env.__file__).parent
    files = [*root.glob("*.py"), *(f for sub in root.iterdir() for f in sub.rglob("*.py"))]
    paths = (file.relative_to(root.parent).with_suffix("") for file in files)
    modules = {".".join(path.parts).removesuffix(".__init__") for path in paths}
    modules.discard("subst_env.cli.__main__")
    (folder / "modules.txt").write_text("\n".join(sorted(modules)) + "\n")
    packages = (import_module(f"subst_env{name}") for name in _PACKAGES)
    names = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    (folder / "names.txt").write_text("\n".join(names) + "\n")


def main(folder):
    from subst_env.fitting import fit

    problems = LATTICES | {"reference": _TOO_LARGE}
    problems["shop"] = make_category(5, seed=0, horizon=3, frictions=True)
    gave, played = {"solutions": {}, "regrets": {}, "fingerprints": {}}, {}
    for name, problem in problems.items():
        solution = solve(problem, tolerance=1e-3 if name == "continuous" else None)
        solution.save(folder / f"solution-{name}.npz")
        gave["solutions"][name] = answers(solution)
        gave["fingerprints"][name] = solution.problem.fingerprint
        if name in LATTICES:
            gave["regrets"][name] = regrets(solution)
        if name == "two-products":
            (folder / "solution.pickle").write_bytes(pickle.dumps(solution))
            recording = RecordRegret(subst_env.SubstEnv(solution.problem), solution)
            (folder / "recording.pickle").write_bytes(pickle.dumps(recording))
        print(name, repr(solution), flush=True)
    scenarios = [gym.spec(f"SubstEnv{id}-v0").kwargs["problem"] for id in _SCENARIOS]
    gave["fingerprints"] |= {name: load_problem(name).fingerprint for name in scenarios}
    for name in [*LATTICES, *scenarios]:
        for actions in ("shares", "prices", "discrete", "indexed"):
            with contextlib.suppress(subst_env.InputError):
                played[f"{name} {actions}"] = episodes(LATTICES.get(name, name), actions)
    np.savez_compressed(folder / "episodes.npz", **played)

    env = gym.make("SubstEnvCornerShop-v0", actions="discrete")
    env.reset(seed=1)
    env.step(np.ones(4, int))
    (folder / "env.pickle").write_bytes(pickle.dumps(env))
    gave["unpickled"] = [float(env.step(np.ones(4, int))[1]) for _ in range(3)]

    sales = Path(subst_env.__file__).parents[1] / "examples" / "data" / "sales.csv"
    fit(sales).save(folder / "fitted.toml")
    gave["fit"] = load_problem(folder / "fitted.toml").fit
    gave["fingerprints"]["fitted"] = load_problem(folder / "fitted.toml").fingerprint
    gave["agents"] = write_agents(folder)
    write_names(folder)
    (folder / "gave.json").write_text(json.dumps(gave) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
