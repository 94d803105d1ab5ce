"""The default sweep: many ridge regressions with different priors, stacked.

A *cell* is one regression: a *kind* of prior with one penalty. `fitting.py` runs the steps in
order, `constants.py` lists the cells, and `docs/method.md` has the mathematics.

    kinds/                  what prior each kind puts on the columns
    dense.py, weighted.py   fit the kinds that use all columns, and those that use a shortlist
    kernel_cells.py         fits the kinds that are not linear
    designs.py              turns features and a prior into linear systems
    solvers/                solves those, and knows no kinds
    stack.py                weighs out-of-fold predictions, and knows neither

Letters for shapes: n rows, p columns, F folds (the first has all rows), B folds in a batch, T
responses (1, or one for each class), C cells, k columns on one list, and K on any list.
"""
