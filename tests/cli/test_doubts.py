"""Notes about inputs that can be fitted, but are likely a mistake."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.studies import COUNTS, SHEET

FIT = "fit x.csv --pheno sheet.csv --target weight --replicates 4 -o model.tarp"


@pytest.mark.parametrize("first_number", [0, 1], ids=["pandas", "R"])
def test_a_join_by_row_numbers_is_noted(shell, first_number):
    numbers = np.arange(len(SHEET)) + first_number
    COUNTS.set_axis(numbers).to_csv("x.csv")
    sheet = SHEET.set_axis(numbers)
    sheet.to_csv("sheet.csv")
    assert "by row numbers alone" in shell.run(FIT)[1]
    sheet[::-1].to_csv("sheet.csv")  # The numbers moved with their rows, so they are names.
    assert "row numbers" not in shell.run(FIT)[1]


def test_names_beside_row_numbers_are_used_unless_the_numbers_are_asked_for(shell):
    COUNTS.rename_axis("sample").reset_index().to_csv("x.csv")
    SHEET[::-1].rename_axis("sample").reset_index().to_csv("sheet.csv")
    assert "row numbers" not in shell.run(FIT)[1]
    assert "by row numbers alone" in shell.run(f"{FIT} --id 1")[1]


def test_log_cpm_of_logs_is_noted(shell):
    SHEET.to_csv("sheet.csv")
    shares = COUNTS.div(COUNTS.sum(axis=1), axis=0)
    for values, is_noted in [(COUNTS, False), (shares, False), (np.log2(1 + COUNTS), True)]:
        values.to_csv("x.csv")
        assert ("leave out --log-cpm" in shell.run(f"{FIT} --log-cpm")[1]) == is_noted


def test_a_new_sample_without_its_covariate_gets_a_remedy(shell):
    COUNTS.to_csv("x.csv")
    sheet = SHEET.assign(age=np.linspace(20, 70, len(SHEET)))
    sheet.to_csv("sheet.csv")
    shell.run(f"{FIT} --covariates age")
    empty_cell = pd.concat([sheet[:1].assign(age=np.nan), sheet[1:]])
    for incomplete in (empty_cell, sheet[1:]):
        incomplete.to_csv("new.csv")
        error = shell.refuse("predict model.tarp x.csv --pheno new.csv -o out.csv")
        assert "fit again without this covariate" in error
