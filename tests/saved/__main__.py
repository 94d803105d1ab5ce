import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import clone, config_context

from bench.data import write_plink
from tarp_gpu import (
    TARPClassifier,
    TARPClassifierCV,
    TARPProjection,
    TARPRegressor,
    TARPRegressorCV,
    TARPSurvivalCV,
    load,
    open_plink,
)
from tarp_gpu.cli import main
from tarp_gpu.datasets import make_scheme
from tarp_gpu.storage.archive import VERSION
from tests.saved.rows import record_odd_rows
from tests.sources.models import MODELS, outputs, response

folder = Path(__file__).with_name(f"v{VERSION}")
folder.mkdir()
X, y, _ = make_scheme(1, 24, 40, random_state=0)
named, age = pd.DataFrame(X).add_prefix("g"), pd.DataFrame({"age": np.arange(24.0) % 5})
expected = {"X": X, "age": age.to_numpy()}
models = MODELS | {
    "default_sweep": TARPRegressorCV(n_replicates=2, cv=2, random_state=0),
    "very_sparse": TARPRegressor("very_sparse", n_replicates=3, random_state=0),
}
many = np.arange(20) % 10
for name, model in {
    "default_class_sweep": TARPClassifierCV(n_replicates=2, cv=2, random_state=0),
    "many_classes": TARPClassifier(n_replicates=2, calibration_cv=2, random_state=0),
}.items():
    model.fit(X[:20], many).save(folder / f"{name}.tarp")
    expected[name] = outputs(model, X)
for name, model in models.items():
    fitted = clone(model).fit(X[:20], response(name, y[:20]))
    fitted.save(folder / f"{name}.tarp")
    expected[name] = outputs(fitted, X)

fitted = clone(MODELS["rp"]).fit(named[:20], y[:20], covariates=age[:20])
fitted.save(folder / "named.tarp")
expected["named"] = outputs(fitted, named, covariates=age)

Y = np.c_[y, np.where(np.arange(24) % 6, X[:, 0], np.nan)][:20]
fields = named.assign(field=["east", "hill", "west"] * 8)
with config_context(
    working_memory=0.01
):  # so that the traits share their rows, and keep no factors
    fitted = clone(MODELS["rp"]).set_params(covariate_columns=["field"])
    fitted.fit(fields[:20], Y, sample_weight=np.linspace(0.5, 2, 20)).save(folder / "traits.tarp")
expected["traits"] = outputs(fitted, fields)

gappy = np.where(np.arange(800).reshape(20, 40) % 13, X[:20], np.nan)
quick = {"n_replicates": 2, "random_state": 0, "missing": "mean"}
for name, (model, target) in {
    "swept_traits": (TARPRegressorCV(**quick), Y),
    "swept_two_classes": (TARPClassifierCV(**quick), y[:20] > 0),
    "two_classes": (TARPClassifier(**quick), y[:20] > 0),
    "uncalibrated": (TARPRegressor(calibration_cv=None, **quick), y[:20]),
    "pcr_features": (TARPProjection("pcr", delta=0, random_state=0, missing="mean"), y[:20]),
}.items():
    model.fit(gappy, target).save(folder / f"{name}.tarp")
    expected[name] = outputs(model, X)

# A row and its opposite have the same y, which only a kernel can fit.
mirrored = np.vstack([X[:12], -X[:12]] * 3) + np.random.default_rng(0).normal(size=(72, 40)) / 10
for name, (model, target) in {
    "nonlinear": (TARPRegressorCV(nonlinear=True, **quick), y[:12]),
    "nonlinear_classes": (TARPClassifierCV(nonlinear=True, **quick), np.arange(12) % 3),
}.items():
    model.fit(mirrored, np.tile(target, 6)).save(folder / f"{name}.tarp")
    assert model.linear_share_ < 1, "The file is to hold a kernel."
    expected[name] = outputs(model, X)

patients = pd.DataFrame({"time": np.exp(-y / y.std()).round(1), "event": np.arange(24) % 4 > 0})
fitted = TARPSurvivalCV(**quick).fit(named[:20], patients[:20], covariates=age[:20])
fitted.save(folder / "survival.tarp")
expected["survival"] = outputs(fitted, named, covariates=age)

several = np.c_[y, y + X[:, 0], X[:, 21] - X[:, 22]][:20]
for name, (model, target, given) in {
    "panel": (TARPRegressorCV(max_features=3, **quick), y[:20], {"groups": np.arange(20) // 2}),
    "class_panel": (TARPClassifierCV(max_features=3, **quick), np.arange(20) % 3, {}),
    "windows": (
        TARPRegressorCV(**quick),
        several,
        {"windows": [slice(0, 25), [0, 3], slice(20, 40)]},
    ),
    "sharing": (TARPRegressorCV(share_traits=True, **quick), several, {}),
}.items():
    model.fit(X[:20], target, **given).save(folder / f"{name}.tarp")
    expected[name] = outputs(model, X)

with tempfile.TemporaryDirectory() as scratch:
    (50 * named.abs()).round().assign(y=y)[:20].to_csv(f"{scratch}/counts.csv", index=False)
    options = ["--target", "y", "--log-cpm", "--sweep", "--seed", "0"]
    main(["fit", f"{scratch}/counts.csv", *options, "-o", str(folder / "log_cpm.tarp")])
expected["log_cpm"] = outputs(load(folder / "log_cpm.tarp"), named.abs())

write_plink(folder / "genotypes", 24, 40)
genotypes = open_plink(folder / "genotypes")
fitted = clone(MODELS["pcr_of_rows"]).set_params(delta=0.1).fit(genotypes[:20], y[:20])
fitted.save(folder / "genotypes.tarp")
expected["genotypes"] = outputs(fitted, genotypes)
fitted = TARPRegressorCV(**quick).fit(genotypes[:20], y[:20])
fitted.save(folder / "swept_genotypes.tarp")
expected["swept_genotypes"] = outputs(fitted, genotypes)
np.savez(folder / "expected.npz", **expected)
record_odd_rows(folder)
