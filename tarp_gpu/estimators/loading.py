"""Opening saved models."""

from __future__ import annotations

import os
from typing import Any

from tarp_gpu.estimators.base import TARPBase
from tarp_gpu.estimators.classifier import TARPClassifier
from tarp_gpu.estimators.counts import TARPPoissonRegressor
from tarp_gpu.estimators.regressor import TARPRegressor
from tarp_gpu.estimators.saving import restore, saved_models
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.estimators.sweeps import TARPClassifierCV
from tarp_gpu.estimators.swept_regressor import TARPRegressorCV
from tarp_gpu.estimators.transformer import TARPProjection
from tarp_gpu.messages import warn
from tarp_gpu.storage import read
from tarp_gpu.storage.archive import explaining
from tarp_gpu.storage.disclosure import caution

_FIRST_VERSION_THAT_WARNED = 3  # at `save`, of a file that gives away training rows

# A file names its class, and can build no other than these.
_ESTIMATORS: dict[str, type[TARPBase]] = {
    "TARPClassifier": TARPClassifier,
    "TARPClassifierCV": TARPClassifierCV,
    "TARPPoissonRegressor": TARPPoissonRegressor,
    "TARPProjection": TARPProjection,
    "TARPRegressor": TARPRegressor,
    "TARPRegressorCV": TARPRegressorCV,
    "TARPSurvivalCV": TARPSurvivalCV,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that `save` wrote. No code in the file is run.

    Raises ValueError if the file is damaged, is something else, or needs a newer release.
    Warns if an older release wrote it, and it gives away training rows.
    """
    contents = read(path)
    with explaining(path):
        estimator = restore(_ESTIMATORS[contents.estimator], contents)
        message = None
        if contents.version < _FIRST_VERSION_THAT_WARNED:
            message = caution(contents.models)
    if message is not None:
        if caution(saved_models(estimator)) is None:  # a sweep of classes, with a grid
            message += " To leave that out, load it in Python and save it again."
        warn(f"{path}: {message}")
    return estimator
