"""From a number of folds, a splitter or a list of splits to training and held-out rows.

traits.py    `make_folds`: the splits of every trait, from any kind of `cv`
sharing.py   the rules for which rows must share a fold
copies.py    finds the rows that are exact copies, for one of those rules
lines.py     finds the identical rows of a wide X, for another
dealing.py   an integer `cv`: deals the rows into folds, keeping to those rules
given.py     the user's own splitter or list of splits
checks.py    warnings about splits whose results would mislead
"""

from tarp_gpu.inputs.folds.base import Split
from tarp_gpu.inputs.folds.traits import make_folds

__all__ = ["Split", "make_folds"]
