"""Targeted Random Projection: predictions with calibrated intervals when p >> n.

The names here, `tarp_gpu.datasets` and `tarp_gpu.plotting` are public. All else may change.
"""

from tarp_gpu import datasets, plotting
from tarp_gpu._version import __version__
from tarp_gpu.estimators.classifier import TARPClassifier
from tarp_gpu.estimators.counts import TARPPoissonRegressor
from tarp_gpu.estimators.loading import load
from tarp_gpu.estimators.regressor import TARPRegressor
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.estimators.sweeps import TARPClassifierCV, TARPRegressorCV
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
    "datasets",
    "load",
    "open_plink",
    "open_vcf",
    "plotting",
]
