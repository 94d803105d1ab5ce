"""An estimator as the contents of a model file, and back."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import fields, replace
from typing import Any

from sklearn import config_context
from sklearn.base import is_classifier

from tarp_gpu.method.model import Model
from tarp_gpu.storage import Contents
from tarp_gpu.storage.archive import VERSION

# How the names of the methods that answer for new rows begin.
_ANSWER_PREFIXES = ("predict", "transform", "decision_function", "sample_y")
# The methods that scikit-learn can route metadata to.
_ROUTED_METHODS = ("fit", "predict", "predict_proba", "decision_function", "score", "transform")
# Where scikit-learn keeps what `set_fit_request` and its like were told.
_REQUESTS_ATTRIBUTE = "_metadata_request"


def describe(estimator: Any) -> Contents:
    """What a model file holds. A user's subclass is saved as the estimator that it extends."""
    saved_class = _library_class(type(estimator))
    overridden = _overridden_answers(type(estimator), saved_class)
    if overridden:
        warnings.warn(
            f"The file will open as a {saved_class.__name__}, without "
            f"{type(estimator).__name__}'s own {overridden[0]}. To keep that, use pickle.",
            stacklevel=3,  # the caller of `save`
        )
    parameters = {name: getattr(estimator, name) for name in _parameter_names(saved_class)}
    return Contents(
        estimator=saved_class.__name__,
        parameters=parameters,
        requests=_metadata_requests(estimator, saved_class),
        attributes=_added_attributes(estimator, saved_class),
        backend=estimator.backend_,
        schema=estimator._schema,
        classes=estimator._classes,
        models=saved_models(estimator),
        grids=estimator._grids,
        version=VERSION,
    )


def saved_models(estimator: Any) -> list[Model]:
    """The models as the file holds them.

    A classifier predicts from its coefficients, and only `replicate` reads its ensemble.
    """
    if is_classifier(estimator) and not hasattr(estimator, "replicate"):
        return [replace(model, ensemble=None) for model in estimator._models]
    return estimator._models


def restore(saved_class: Any, contents: Contents) -> Any:
    """The fitted estimator that a model file describes."""
    # Version 1 kept a subclass's parameters with ours, and ours that it hid with the attributes.
    saved_values = contents.attributes | contents.parameters
    parameter_names = _parameter_names(saved_class)
    parameters = {name: value for name, value in saved_values.items() if name in parameter_names}
    estimator = saved_class(**parameters)

    for name, value in saved_values.items():
        if name in parameters:
            continue
        if hasattr(saved_class, name):
            raise ValueError(f"it would replace {name}")
        setattr(estimator, name, value)

    with config_context(enable_metadata_routing=True):
        for method, requests in contents.requests.items():
            set_request = getattr(estimator, f"set_{method}_request")
            set_request(**requests)

    estimator._adopt(
        backend=contents.backend,
        schema=contents.schema,
        classes=contents.classes,
        models=contents.models,
        grids=contents.grids,
    )
    return estimator


def _library_class(actual_class: type) -> type:
    """The class itself if it is one of ours, or else the nearest of ours that it extends."""
    return next(base for base in actual_class.__mro__ if base.__module__.startswith("tarp_gpu."))


def _parameter_names(saved_class: Any) -> list[str]:
    return [field.name for field in fields(saved_class)]


def _overridden_answers(actual_class: type, saved_class: type) -> list[str]:
    """The methods such as `predict` that a user's subclass replaces."""
    names = [name for name in dir(saved_class) if name.startswith(_ANSWER_PREFIXES)]
    return [name for name in names if getattr(actual_class, name) is not getattr(saved_class, name)]


def _added_attributes(estimator: Any, saved_class: type) -> dict[str, Any]:
    """The attributes that a user or a subclass has set."""
    ours = {
        *_parameter_names(saved_class),
        *estimator._attributes(),
        *estimator._FITTED,
        _REQUESTS_ATTRIBUTE,
    }
    return {
        name: value
        for name, value in vars(estimator).items()
        if name not in ours and not hasattr(saved_class, name)
    }


def _metadata_requests(estimator: Any, saved_class: type) -> dict[str, dict[str, Any]]:
    """For each method, the metadata that the user has asked scikit-learn to route to it."""
    if not hasattr(estimator, _REQUESTS_ATTRIBUTE):
        return {}
    routing = estimator.get_metadata_routing()
    requests_by_method = {}
    for method in _ROUTED_METHODS:
        if not hasattr(saved_class, f"set_{method}_request"):
            continue
        # A subclass's method may take arguments that ours does not.
        accepted = inspect.signature(getattr(saved_class, method)).parameters
        requests = getattr(routing, method).requests
        requests_by_method[method] = {
            name: request
            for name, request in requests.items()
            if name in accepted and request is not None
        }
    return requests_by_method
