"""The two engines, `replicates/` and `sweep/`, and in the files beside them what they share.

Imports point one way: `sweep/`, `replicates/`, `families/`, and then those files.

Letters for shapes: n rows, p columns, K kept columns, c covariates, F folds, T responses of a
trait, B fits of a batch, C cells of a stack, and h rows that are held out or new.
"""
