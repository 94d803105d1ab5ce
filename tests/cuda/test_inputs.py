"""The forms in which data on a device arrives, and what scikit-learn makes of the results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.model_selection import KFold, cross_val_score

from tarp_gpu import TARPClassifier, TARPProjection, TARPRegressor, TARPRegressorCV
from tarp_gpu.datasets import make_scheme
from tarp_gpu.inputs.devices import adopt

X, y, _ = make_scheme(1, 30, 70, random_state=0)
MODEL = TARPRegressor(n_replicates=4, calibration_cv=2, precision="float64", random_state=0)


class Interfaced:
    """As Numba's arrays are."""

    def __init__(self, array):
        self.array = array  # which owns the memory
        self.__cuda_array_interface__ = array.__cuda_array_interface__


class Packed:
    """As PyTorch's and JAX's are: asking for a NumPy array fails."""

    def __init__(self, array):
        self.__dlpack__ = array.__dlpack__
        self.__dlpack_device__ = array.__dlpack_device__

    def __array__(self, *arguments, **options):
        raise TypeError("can't convert a tensor on a GPU to NumPy")


def on_numpy(model, X=X, y=y):
    return clone(model).set_params(backend="numpy").fit(X, y)


@pytest.mark.parametrize("wrap", [Interfaced, Packed])
def test_another_librarys_array_is_read_without_a_copy(cupy, wrap):
    array = cupy.asarray(X)
    assert adopt(wrap(array)).data.ptr == array.data.ptr
    model = clone(MODEL).fit(wrap(array), wrap(cupy.asarray(y)))
    intervals = model.predict_interval(wrap(array))
    assert_allclose(intervals.get(), on_numpy(MODEL).predict_interval(X), atol=1e-9)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_cupyx_sparse_matrix(cupy, form):
    import cupyx.scipy.sparse

    thin = X * (X > 0)
    matrix_type = getattr(cupyx.scipy.sparse, f"{form}_matrix")
    sent = matrix_type(sparse.coo_matrix(thin).asformat(form))
    intervals = clone(MODEL).fit(sent, y).predict_interval(sent)
    assert_allclose(intervals.get(), on_numpy(MODEL, thin).predict_interval(thin), atol=1e-9)


def test_folds_weights_groups_and_covariates_may_be_on_the_device(cupy):
    folds = list(KFold(3).split(X))
    sent_folds = [(cupy.asarray(train), cupy.asarray(test)) for train, test in folds]
    sweep = TARPRegressorCV({"delta": [1, 2]}, n_replicates=3, precision="float64", random_state=0)
    for model, name in ((MODEL, "calibration_cv"), (sweep, "cv")):
        actual = clone(model).set_params(**{name: sent_folds}).fit(cupy.asarray(X), y)
        expected = on_numpy(clone(model).set_params(**{name: folds}))
        assert_allclose(actual.predict_interval(X), expected.predict_interval(X), atol=1e-9)

    extra = {"sample_weight": 1 + y**2, "groups": np.arange(30) // 3, "covariates": X[:, :2] ** 2}
    sent_extra = {name: cupy.asarray(values) for name, values in extra.items()}
    actual = clone(MODEL).fit(X, y, **sent_extra)
    expected = clone(MODEL).set_params(backend="numpy").fit(X, y, **extra)
    assert_allclose(actual.coef_, expected.coef_)
    assert_allclose(actual.oof_loss_, expected.oof_loss_)


def test_a_transformer_can_give_a_data_frame(cupy):
    model = TARPProjection(precision="float64", random_state=0).set_output(transform="pandas")
    frame = model.fit_transform(cupy.asarray(X), y)
    assert isinstance(frame, pd.DataFrame)
    assert_allclose(frame, on_numpy(model).transform(X), atol=1e-9)


def test_cross_validation_with_a_host_y(cupy):
    scorer = make_scorer(lambda y, predicted: -mean_squared_error(y, predicted.get()))
    plain = clone(MODEL).set_params(backend="numpy")
    for device_scoring, host_scoring in ((None, None), (scorer, "neg_mean_squared_error")):
        scores = cross_val_score(
            MODEL, cupy.asarray(X), y, cv=2, scoring=device_scoring, error_score="raise"
        )
        assert_allclose(scores, cross_val_score(plain, X, y, cv=2, scoring=host_scoring))


def test_text_labels_stay_on_the_host(cupy):
    labels = np.where(y > 0, "case", "control")
    model = TARPClassifier(n_replicates=3, calibration_cv=None, random_state=0)
    predicted = clone(model).fit(cupy.asarray(X), labels).predict(cupy.asarray(X))
    assert predicted.tolist() == on_numpy(model, X, labels).predict(X).tolist()
