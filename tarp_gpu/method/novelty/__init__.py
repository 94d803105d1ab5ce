"""Knowing when new rows are unlike the training rows, for the models of either engine.

A fit leaves a `Profile` of its training data, which holds no row. `learning.py` makes it, and
`examining.py` holds new rows against it. "New rows" in `docs/method.md` has the mathematics.

Letters for shapes: K columns that the model uses, k of those that are watched, r directions.
"""
