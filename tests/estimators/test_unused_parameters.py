"""The default sweep says which of the user's parameters it will not follow."""

import numpy as np
import pytest

from tarp_gpu import TARPClassifierCV, TARPRegressorCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(24, 12))
y = np.arange(24) % 2


@pytest.mark.parametrize("sweep", [TARPRegressorCV, TARPClassifierCV])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("projection", "pcr"),
        ("delta", 0),
        ("screening", "holp"),
        ("screening", np.ones(12)),
        ("dimension", (2, 4)),
        ("prior_scale", 2),
        ("n_replicates", 33),
    ],
)
def test_a_parameter_that_is_unused_or_capped_is_named(sweep, name, value):
    with pytest.warns(UserWarning, match=name) as caught:
        sweep(cv=2, **{name: value}).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]


def test_several_share_one_warning():
    model = TARPRegressorCV(cv=2, delta=1, dimension=3, noise_prior=(1, 1), n_replicates=500)
    with pytest.warns(UserWarning, match="delta or dimension.*noise_prior.*=500.* 32") as caught:
        model.fit(X, y)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_replicates": 32, "psi": 0.2},
        {"prior_scale": 1, "noise_prior": [0.02, 0.02]},
        {"param_grid": {"delta": [1]}, "dimension": 3, "n_replicates": 40},
    ],
)
def test_defaults_and_parameters_that_are_used_draw_none(options):
    TARPRegressorCV(cv=2, **options).fit(X, y)
