"""What a sweep that was cut down to a panel says of its features."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from tarp_gpu.estimators.base import TARPBase
from tarp_gpu.inputs import Study
from tarp_gpu.method.model import Model, Panel


class PanelAttributes(TARPBase):
    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which columns of X have a coefficient, for any trait or class: a mask, or positions."""
        used = self._each_trait(lambda model: model.linear.columns[model.linear.coef.any(axis=0)])
        positions = self._schema.screened[np.unique(np.concatenate(used))]
        return positions if indices else np.isin(np.arange(self._schema.n_features_in), positions)

    @property
    def panel_results_(self) -> Any:
        """The "size" and "oof_loss" of smaller panels, of this one, and of the whole model."""
        tables = [{"size": panel.sizes, "oof_loss": panel.losses} for panel in self._panels()]
        return tables if self._schema.n_traits else tables[0]

    @property
    def selection_frequency_(self) -> Any:
        """(p,): the share of the fits, on each fold and on all rows, that chose each column."""
        panels = self._panels()
        return self._over_columns([(own.chosen, own.frequencies) for own in panels], 0.0)

    @property
    def stand_ins_(self) -> Any:
        """For each feature of the panel, the others that are most correlated with it.

        It is {feature: {other: correlation}}, by their names if X had any, and else by position.
        """
        tables = []
        screened = self._schema.screened
        for model, panel in zip(self._models, self._panels(), strict=True):
            names = screened[np.c_[model.linear.columns, panel.stand_ins]]
            rows = zip(
                (names if panel.names is None else panel.names).tolist(),
                panel.correlations.tolist(),
                strict=True,
            )
            tables.append({own: dict(zip(others, r, strict=True)) for (own, *others), r in rows})
        return tables if self._schema.n_traits else tables[0]

    def _panels(self) -> list[Panel]:
        panels = [model.panel for model in getattr(self, "_models", []) if model.panel]
        if not panels:
            raise AttributeError(f"This {type(self).__name__} was not fitted with max_features.")
        return panels


def with_names(models: list[Model], study: Study) -> list[Model]:
    """A model remembers no variant but its own, so its stand-ins are named now."""
    tables = {
        trait: np.c_[model.linear.columns, model.panel.stand_ins]
        for trait, model in enumerate(models)
        if model.panel
    }
    if not tables:
        return models
    columns = np.unique(np.concatenate([table.ravel() for table in tables.values()]))
    names = study.names_of(columns)
    return [
        replace(model, panel=model.panel._replace(names=names[np.searchsorted(columns, tables[t])]))
        if model.panel and names is not None
        else model
        for t, model in enumerate(models)
    ]
