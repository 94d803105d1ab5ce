"""The paper's engine: many screened and projected regressions, averaged.

`fitting.py` runs its steps: `screening.py`, `projection.py`, `posterior.py` and `averaging.py`.

Letters for shapes, beside those of `method/`: B replicates in a batch, M the most rows that their
designs have, and f features before any change of basis. Here C counts settings.
"""
