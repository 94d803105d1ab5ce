import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def named():
    """40 named samples by 30 named columns, and a response."""
    rng = np.random.default_rng(0)
    samples = [f"s{i}" for i in range(40)]
    X = pd.DataFrame(rng.normal(size=(40, 30)), index=samples).add_prefix("g")
    y = X["g0"] + X["g1"] + rng.normal(size=40) / 4
    return X, y
