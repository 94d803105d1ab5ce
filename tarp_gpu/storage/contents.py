"""What a fit produces, and what a model file holds beside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tarp_gpu.inputs import Schema
from tarp_gpu.method.model import Model


@dataclass(frozen=True)
class Contents:
    estimator: str  # the name of one of our classes
    parameters: dict[str, Any]
    requests: dict[str, dict[str, Any]]  # scikit-learn's metadata routing, by method
    attributes: dict[str, Any]  # any that a user or a subclass added
    backend: str
    schema: Schema
    classes: np.ndarray | None
    models: list[Model]  # one for each trait
    grids: list[list[dict[str, Any]]]  # of a sweep: each trait's cells
    version: int  # the format of the file that this was read from, or will be written to
