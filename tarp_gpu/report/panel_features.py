"""A panel's features in words, for the page and for the table of weights."""

from __future__ import annotations

import numpy as np

from tarp_gpu.method.model import Model


def describe_features(model: Model) -> tuple[list[str], np.ndarray, list[str]]:
    """Each of a panel's features: its name, how often it was chosen, and its stand-ins."""
    panel, columns = model.panel, model.linear.columns
    assert panel is not None
    names = np.c_[columns, panel.stand_ins] + 1 if panel.names is None else panel.names
    stand_ins = [
        "; ".join(f"{name} ({r:.2f})" for name, r in zip(others, correlations, strict=True))
        for others, correlations in zip(names[:, 1:], panel.correlations, strict=True)
    ]
    frequencies = panel.frequencies[np.searchsorted(panel.chosen, columns)]
    return list(map(str, names[:, 0])), frequencies, stand_ins
