"""Whatever a user hands in becomes one aligned study, once."""

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.fields import is_missing
from tarp_gpu.inputs.folds import Split, make_folds
from tarp_gpu.inputs.responses import as_classes, as_numbers
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.study import Study, read_new_rows, read_outcomes, read_study
from tarp_gpu.readers.frames import Frame

__all__ = [
    "Frame",
    "Schema",
    "Split",
    "Study",
    "as_classes",
    "as_numbers",
    "is_missing",
    "make_folds",
    "on_host",
    "read_new_rows",
    "read_outcomes",
    "read_study",
]
