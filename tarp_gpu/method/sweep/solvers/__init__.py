"""Ridge regressions of a batch of folds on a design, for several penalties. They know no kinds.

choosing.py             which of the two to use, and when to stop
cholesky.py             factorises the written equations, once for each penalty
conjugate_gradients.py  solves for every penalty from one sequence of products
"""
