"""Use the installed wheel as someone with their own code would."""

import sys
from importlib.metadata import files
from importlib.util import find_spec

import gymnasium as gym

from subst_env.solvers import solve

tops = {path.parts[0] for path in files("subst-env") if path.suffix == ".py"}
assert tops == {"subst_env"}, tops
assert find_spec("torch") is None
assert sys.modules["subst_env"].__file__.startswith(sys.prefix)

env, solution = gym.make("subst_env:SubstEnvPaper-v0"), solve("paper")
observation, _ = env.reset(seed=0)
earned, done = 0.0, False
while not done:
    observation, reward, done, _, _ = env.step(solution.predict(observation)[0])
    earned += reward
assert 0.5 < earned / solution.expected_value < 1.5, earned
print(f"One episode earned {earned:.0f}. {solution!r}")
