"""The exact solver for frictions: dynamic programming that tries every order at every price.

It solves the Bellman equation of `solvers/plain/bellman.py` (Puterman, 1994, chapters 4, 6 and 8),
but never lists a transition. A table over states has one axis for each product. Next period's value
is written as a table over what customers leave, so its mean over demand is a matrix product along
each axis (`period/expectation.py`). The best price is then a maximum for each post-decision state
(`period/backup.py`), and the best order a maximum along each axis (`period/orders.py`).

Its tables hold V less the cost of the inventory position, which is flatter, and zero at the end.

Read `sweep.py` first, for the loop over periods. `solvers/ranges.py` guesses which states to hold,
`binding.py` checks that, and `refinement.py` chooses how finely to cut continuous stock and prices.
`tables.py` holds the result, and `repricing.py` splits regret into pricing and ordering.
"""
