"""Whatever a user hands in becomes one aligned study, once.

`study.py` has the outline, and each of its steps has a file:

    X                    matrices.py, covariate_columns.py, log_cpm.py
    the other arguments  fields.py, then responses.py, weights.py, targets.py and covariates.py
    a survival y         follow_up.py, events.py
    matching the rows    row_names.py, records.py, joins.py, alignment.py
    matching new data    schema.py, feature_names.py, arranging.py

`folds/` splits a study for cross-validation, and `outcomes.py` reads the arguments of `score`.
"""

from tarp_gpu.inputs.devices import on_host
from tarp_gpu.inputs.fields import is_missing
from tarp_gpu.inputs.folds import Split, make_folds
from tarp_gpu.inputs.outcomes import read_cohort, read_outcomes
from tarp_gpu.inputs.responses import as_classes, as_numbers
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.study import Study, read_new_rows, read_study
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
    "read_cohort",
    "read_new_rows",
    "read_outcomes",
    "read_study",
]
