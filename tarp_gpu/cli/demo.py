"""`tarp-gpu demo`."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np

from tarp_gpu.backends.native import loading
from tarp_gpu.datasets import make_scheme
from tarp_gpu.estimators.swept_regressor import TARPRegressorCV

# Far more columns than rows, and still quick to fit on a CPU.
_N_TRAIN = 200
_N_TEST = 500
_N_COLUMNS = 10_000

_ROWS_SHOWN = 5


def demo(arguments: Namespace) -> int:
    """Fit simulated data, and report error, coverage and time."""
    X, y, _ = make_scheme(2, _N_TRAIN + _N_TEST, _N_COLUMNS, random_state=0)
    X_train, X_test = np.split(X, [_N_TRAIN])
    y_train, y_test = np.split(y, [_N_TRAIN])
    print(
        f"The paper's Scheme II: {_N_TRAIN} training rows, {_N_COLUMNS:,} correlated predictors\n"
    )

    model = TARPRegressorCV(backend=arguments.backend, random_state=0)
    began = time.perf_counter()
    model.fit(X_train, y_train)
    seconds = time.perf_counter() - began

    predicted = model.predict(X_test)
    lower, upper = model.predict_interval(X_test, level=0.9).T
    print("  observed  predicted      90% interval")
    for i in range(_ROWS_SHOWN):
        print(f"{y_test[i]:10.2f} {predicted[i]:10.2f}   [{lower[i]:6.2f}, {upper[i]:6.2f}]")

    error = np.mean((y_test - predicted) ** 2)
    null_error = np.mean((y_test - y_train.mean()) ** 2)
    coverage = np.mean((lower <= y_test) & (y_test <= upper))
    print(f"\nmodel     {type(model).__name__}, the default sweep")
    print(f"error     {error:.2f} mean squared, against {null_error:.2f} for the training mean")
    print(f"coverage  {coverage:.1%} of {_N_TEST} new rows lie in their 90% interval")
    print(f"time      {seconds:.2f} s to tune, fit and calibrate")
    print(f"backend   {model.backend_}")
    if model.backend_ == "numpy":
        print(f"kernels   {loading.describe()}")
    return 0
