"""Ridge regressions of a batch on a design, for several penalties. They know no kinds.

choosing.py             `solve`: which of the two solvers to use, and on how many folds at once
designs.py              what is regressed on, as data, and its products and equations
systems.py              a batch's fits and folds, laid out as the one axis that a backend takes
cholesky.py             factorises the written equations, once for each penalty
conjugate_gradients.py  solves for every penalty from one sequence of products
race.py                 when a big job may stop
traces.py               the size of a design's matrix, which the leading kind needs
"""
