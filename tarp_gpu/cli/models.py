"""What `predict` and `weights` share: opening a saved model, and naming its traits and classes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tarp_gpu.estimators.loading import load
from tarp_gpu.inputs import Schema
from tarp_gpu.messages import plain_label


def load_predictor(path: Path) -> Any:
    """A saved regressor or classifier."""
    model = load(path)
    if not hasattr(model, "predict"):
        raise ValueError(f"{path} holds a {type(model).__name__}, which does not predict.")
    return model


def trait_suffixes(schema: Schema) -> list[str]:
    """What follows a heading to say which trait it is of. A one-dimensional y has ""."""
    if schema.trait_names is not None:
        return [f"_{name}" for name in schema.trait_names]
    if schema.n_traits:
        return [f"_{number}" for number in range(1, schema.n_traits + 1)]
    return [""]


def class_labels(classifier: Any) -> list[object]:
    """The classes in order, as the user wrote them."""
    return [plain_label(label) for label in classifier.classes_.tolist()]
