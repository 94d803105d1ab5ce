"""The default sweep: many ridge regressions with different priors, stacked.

A *cell* is one regression: a *kind* of prior with one penalty. A *fit* is one y, such as a trait.
`fitting.py` tells the story, `kinds/` has the priors, and `docs/method.md` the mathematics.

Letters for shapes: B fits, F folds (the first has all rows), G of those whose coefficients are
kept, C cells, T responses (1, or one for each class), J judges of the stack, S systems of a solver,
n rows, h held-out rows, p columns, and k columns on a list. An axis of length 1 in the place of B
or F is shared by them all.
"""
