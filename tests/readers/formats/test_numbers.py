"""Every route from text to numbers gives the values that were written."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tarp_gpu.readers import numbers
from tarp_gpu.readers.formats import delimited, number_lines
from tarp_gpu.readers.guessing.clues import Expected
from tarp_gpu.readers.opening import read_table
from tarp_gpu.readers.options import Overrides

ODD = {"": np.nan, "NA": np.nan, "-": np.nan, "TRUE": 1, " 2 ": 2, '"3"': 3, "1_0": np.inf}
ODD |= {"0x1p3": np.inf, "1d2": np.inf, "\N{MINUS SIGN}4": -4}


@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_any_rows_and_columns_in_memory_or_on_disk(tmp_path, monkeypatch, arrow, delimiter, mark):
    monkeypatch.setattr(number_lines, "_WORTH_ARROW", 0 if arrow else 1 << 30)
    monkeypatch.setattr(numbers, "IN_MEMORY", 40_000)
    monkeypatch.setattr(delimited, "BAND", 480)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 240)) * 10.0 ** rng.integers(-9, 9, 240)
    rows = [[repr(value).replace(".", mark) for value in row] for row in values.tolist()]
    for k, (cell, value) in enumerate(ODD.items()):
        rows[10 + 4 * k][3 + k], values[10 + 4 * k, 3 + k] = cell, value
    lines = [[f"g{j}" for j in range(240)], *rows]
    (tmp_path / "t").write_text("\n".join(map(delimiter.join, lines)), "utf-8")

    table = read_table(tmp_path / "t", Expected(), Overrides())
    assert not table.values.in_memory
    assert_array_equal(table.values.array(), values)
    some, columns = rng.permutation(60)[:25], rng.permutation(240)[:9]
    view = table.values.take(some).subset(columns)
    assert_array_equal(view.turned().read(slice(2, 20)), values[some][:, columns].T[:, 2:20])
    assert table.texts(9)[34] == "1_0"
