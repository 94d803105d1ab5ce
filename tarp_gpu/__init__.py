"""Targeted Random Projection: predictions with calibrated intervals when p >> n.

The names here, `tarp_gpu.datasets` and `tarp_gpu.plotting` are public. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tarp_gpu._version import __version__

if TYPE_CHECKING:
    from tarp_gpu import datasets, plotting
    from tarp_gpu.estimators.assessing import assess
    from tarp_gpu.estimators.classifier import TARPClassifier
    from tarp_gpu.estimators.counts import TARPPoissonRegressor
    from tarp_gpu.estimators.loading import load
    from tarp_gpu.estimators.regressor import TARPRegressor
    from tarp_gpu.estimators.survival import TARPSurvivalCV
    from tarp_gpu.estimators.sweeps import TARPClassifierCV
    from tarp_gpu.estimators.swept_regressor import TARPRegressorCV
    from tarp_gpu.estimators.transformer import TARPProjection
    from tarp_gpu.readers.genotypes import open_plink, open_vcf

__all__ = [
    "TARPClassifier",
    "TARPClassifierCV",
    "TARPPoissonRegressor",
    "TARPProjection",
    "TARPRegressor",
    "TARPRegressorCV",
    "TARPSurvivalCV",
    "__version__",
    "assess",
    "datasets",
    "load",
    "open_plink",
    "open_vcf",
    "plotting",
]

# Each is imported on first use, so that `tarp-gpu --help` does not wait for scikit-learn.
_SUBMODULES = ("datasets", "plotting")
_MODULE_OF = {
    "TARPClassifier": "estimators.classifier",
    "TARPClassifierCV": "estimators.sweeps",
    "TARPPoissonRegressor": "estimators.counts",
    "TARPProjection": "estimators.transformer",
    "TARPRegressor": "estimators.regressor",
    "TARPRegressorCV": "estimators.swept_regressor",
    "TARPSurvivalCV": "estimators.survival",
    "assess": "estimators.assessing",
    "load": "estimators.loading",
    "open_plink": "readers.genotypes",
    "open_vcf": "readers.genotypes",
}


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
