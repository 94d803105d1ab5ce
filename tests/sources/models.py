"""A quick model of each kind, for comparing one source of X with another."""

import threading

import numpy as np
from numpy.testing import assert_allclose
from sklearn import clone, config_context

import tarp_gpu
from tarp_gpu.sources.base import Source

QUICK = {"n_replicates": 4, "random_state": 0, "missing": "mean"}
MODELS = {
    "rp": tarp_gpu.TARPRegressor(calibration_cv=2, **QUICK),
    "pcr_of_rows": tarp_gpu.TARPRegressor("pcr", delta=0.5, calibration_cv=2, **QUICK),
    "pcr_of_columns": tarp_gpu.TARPRegressor("pcr", delta=6, calibration_cv=2, **QUICK),
    "sweep": tarp_gpu.TARPRegressorCV(
        {"screening": ["correlation", "holp"], "dimension": [4, 9]}, cv=2, **QUICK
    ),
    "classes": tarp_gpu.TARPClassifier(calibration_cv=2, **QUICK),
    "class_sweep": tarp_gpu.TARPClassifierCV({"delta": [1, 2]}, cv=2, **QUICK),
    "counts": tarp_gpu.TARPPoissonRegressor(calibration_cv=2, **QUICK),
    "features": tarp_gpu.TARPProjection(random_state=0, missing="mean"),
}


def response(name, y):
    """A continuous y, turned into the kind of response that the model of this name takes."""
    ranks = np.argsort(np.argsort(y))
    if name == "classes":
        return 3 * ranks // len(y)
    if name == "class_sweep":
        return y > 0
    if name == "counts":
        return ranks // 5
    return y


def outputs(model, X, **extra):
    """Everything that the model says about these rows, side by side."""
    answers = []
    for method in ("predict", "predict_interval", "predict_proba", "transform"):
        if hasattr(model, method):
            answer = getattr(model, method)(X, **extra)
            answers.append(answer.reshape(len(answer), -1))
    if hasattr(model, "predict_survival"):
        answers.append(model.predict_survival(X, [0.1, 1], **extra))
    return np.column_stack(answers)


def assert_same_model(name, source, dense, y, **config):
    """A fit on `source`, under scikit-learn's `config`, answers as a fit on `dense` does."""
    dense_model = clone(MODELS[name]).fit(dense, response(name, y))
    expected = outputs(dense_model, dense)
    with config_context(**config):
        model = clone(MODELS[name]).fit(source, response(name, y))
        assert_allclose(outputs(model, source), expected, atol=1e-8)
        assert_allclose(outputs(model, dense), expected, atol=1e-8)


class Counted(Source):
    """An array as if on disk, which counts how often each column is read."""

    in_memory = False

    def __init__(self, array):
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.reads = np.zeros(array.shape[1], dtype=int)
        self.lock = threading.Lock()

    def read(self, columns):
        with self.lock:
            self.reads[columns] += 1
        return self.array[:, columns]

    def rows(self, rows):
        return Counted(self.array[rows])
