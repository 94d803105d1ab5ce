"""How good a fit is, and the page that says so.

`outcomes/` and `verdict.py` have the numbers, and `feature_map.py` says where the features lie.
`contents.py` lays out the page from the files of `sections/`, with `page.py` and `figures.py`.
"""
