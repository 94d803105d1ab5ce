"""What was predicted and what was observed, with a class for each kind of response."""

from __future__ import annotations

from tarp_gpu.report.outcomes.base import LEVEL, Outcome, Predicted, Trial, percent
from tarp_gpu.report.outcomes.classes import Classes
from tarp_gpu.report.outcomes.quantities import Counts, Numbers, Quantities
from tarp_gpu.report.outcomes.survival import Survival

__all__ = [
    "LEVEL",
    "Classes",
    "Counts",
    "Numbers",
    "Outcome",
    "Predicted",
    "Quantities",
    "Survival",
    "Trial",
    "percent",
]
