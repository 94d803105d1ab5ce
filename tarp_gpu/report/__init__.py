"""How good a model is, and the page that says so. A fit, `assess` and `evaluate` share it all.

`outcomes/`, `resampling.py` and `verdict.py` have the numbers, and `evidence.py` hands them out.
`contents.py` lays out the page from `sections/`, with `page.py`, `figures.py` and `feature_map.py`.
"""
