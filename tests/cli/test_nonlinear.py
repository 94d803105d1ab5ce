import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tarp_gpu import TARPRegressorCV


def test_fit_nonlinear_is_the_estimator_and_weights_says_what_it_leaves_out(shell):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4))).add_prefix("g").round(3)
    y = X["g0"] ** 2
    X.assign(y=y).to_csv("curve.csv", index=False)

    out, _ = shell.run("fit curve.csv --target y --nonlinear --seed 0 -o model.tarp")
    assert "weight of the curved fits: 100%" in out
    assert "Share it only as you would share the training data" in out
    shell.run("predict model.tarp curve.csv -o out.csv")
    expected = TARPRegressorCV(nonlinear=True, random_state=0).fit(X, y).predict(X)
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected, atol=1e-6)

    _, err = shell.run("weights model.tarp -o weights.tsv")
    assert "not linear" in err
    assert "0% of the stack" in err
    assert "--nonlinear is for" in shell.refuse(
        "fit curve.csv --target y --nonlinear --task counts -o model.tarp"
    )
