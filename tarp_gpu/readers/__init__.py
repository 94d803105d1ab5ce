"""Everything about files: tables, sample sheets and genotypes.

A table is read in two steps, which `opening` puts together. `guessing/` looks at the file and
returns frozen `plans`. `formats/` follows them, and gives a `Table`.

`joining` lines a table up with the samples of X, which makes it a `Sheet`. `data/` opens the
command line's DATA, of any kind, with the sheets beside it.
"""
