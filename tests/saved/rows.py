"""The new rows for each saved model, and its answers when they have gaps and wild values."""

import numpy as np
import pandas as pd

import tarp_gpu
from tests.sources.models import outputs


def new_rows(path, change=np.asarray):
    """X for the model at `path`, after a change to its numbers, and any other arguments."""
    with np.load(path.with_name("expected.npz")) as file:
        X = change(file["X"])
        age = pd.DataFrame(file["age"], columns=["age"])
    named = pd.DataFrame(X).add_prefix("g")
    if path.stem in ("named", "survival"):
        return named, {"covariates": age}
    if path.stem == "traits":
        return named.assign(field=["east", "hill", "west"] * 8), {}
    if path.stem == "log_cpm":
        return named.abs().fillna({"g1": 1}), {}  # a row of nothing but gaps has no total
    if path.stem in ("genotypes", "swept_genotypes"):
        return tarp_gpu.open_plink(path.with_name("genotypes")), {}
    return X, {}


def _spoil(X):
    X = X.copy()
    X[0] = np.nan
    X[1, ::2] = np.nan
    X[2, :10] = 300
    X[3] = 5 * X[3] + 2
    return X


def answers_to_odd_rows(model, path):
    """Every kind of answer, side by side, for the first rows."""
    X, extra = new_rows(path, _spoil)
    model.set_params(missing="mean")
    answers = [outputs(model, X, **extra)]
    if hasattr(model, "predict_interval"):
        answers.append(model.predict_interval(X, 0.8, kind="paper", **extra))
    if hasattr(model, "sample_y"):
        answers.append(model.predict(X, return_std=True, **extra)[1])
        answers.append(model.sample_y(X, 2, random_state=0, **extra))
    return np.column_stack([answer.reshape(len(answer), -1)[:6] for answer in answers])


def answers_since_version_3(model, path):
    """The novelty of odd rows, and what the model knows of its folds and its cells."""
    X, _ = new_rows(path, _spoil)
    model.set_params(missing="mean")
    if hasattr(model, "window_results_"):  # which keeps no profile
        return np.r_[model.window_results_["p_value"], model.window_results_["n_weights"]]
    answers = [model.novelty(X)]
    if getattr(model, "share_traits", False):
        answers.append(model.predict(X, known=np.tile([1.0, np.nan, np.nan], (len(X), 1))).ravel())
    for name in ("oof_prediction_", "oof_loss_", "oof_concordance_", "weights_", "linear_share_"):
        if getattr(model, name, None) is not None:
            answers.append(np.ravel(getattr(model, name)))
    return np.concatenate(answers)


def record_odd_rows(folder):
    paths = sorted(folder.glob("*.tarp"))
    for name, ask in {"odd_rows": answers_to_odd_rows, "since_3": answers_since_version_3}.items():
        answers = {path.stem: ask(tarp_gpu.load(path), path) for path in paths}
        np.savez(folder / f"{name}.npz", **answers)
