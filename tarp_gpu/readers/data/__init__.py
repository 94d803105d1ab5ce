"""The command line's DATA, with the sheets beside it.

`opening` picks its kind: `genotypes`, an `array` or a `table`, each with the contract in `base`.
`columns` finds a column in whichever sheet has it, and `variables` reads the target, covariates,
groups and weights from those. `checks` looks for numbers in a table that are not data, and
`records` for samples that a sheet repeats by mistake.
"""
