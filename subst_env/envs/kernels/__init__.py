"""One period of a batch of episodes, compiled.

These functions repeat the formulas of `envs.encoding`, `model.choice` and `model.economics`, and
tests/subst_env/envs/test_kernels.py holds them to those. `paper`, `frictions` and `markets` each
have an `advance`, so that a problem compiles only the stages that it needs. A stage takes a `Step`
and loops over `rows`, the episodes to work on, so that no array is sliced in a hot loop.
"""
