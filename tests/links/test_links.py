import dataclasses

import numpy as np
import pymc as pm
import pytest
from helpers import QUIET, simulate_counts, softplus
from scipy import special, stats

import pymc_softplus as pms

ETA = np.array([-3.0, 0.2, 4.0])


@pytest.mark.parametrize(
    "link, expected",
    [
        (pms.Softplus(5), softplus(ETA, 5)),
        (pms.SoftplusExp(2), softplus(2 * (ETA - np.log(2)), 1 / 2)),
        (pms.Exp(), np.exp(ETA)),
        (pms.Identity(), ETA),
        (pms.Logistic(), special.expit(ETA)),
    ],
)
def test_response_and_link_are_inverse(link, expected):
    np.testing.assert_allclose(link.response(ETA).eval(), expected, rtol=1e-13)
    np.testing.assert_allclose(link.link(expected).eval(), ETA, rtol=1e-12)


def test_links_are_immutable_values():
    assert pms.Softplus(5) == pms.Softplus(5.0) != pms.Softplus(4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        pms.Softplus(5).a = 2


@pytest.mark.parametrize("a", [0, -2, np.nan, "estimated", None, True, [1, 2]])
def test_a_bad_sharpness_is_refused(a):
    with pytest.raises(pms.SpecificationError, match="positive"):
        pms.Softplus(a)


def test_an_unresolved_link_asks_for_a_number():
    with pytest.raises(pms.SpecificationError, match="Give a number"):
        pms.Softplus().response(1.0)


def test_the_transform_has_the_right_jacobian():
    with pm.Model() as model:
        pm.Exponential("x", 1, default_transform=pms.SoftplusTransform(3))
    expected = stats.expon.logpdf(softplus(-0.4, 3)) + np.log(special.expit(3 * -0.4))
    assert model.compile_logp()({"x_softplus__": -0.4}) == pytest.approx(expected)


def test_bambi_fits_and_predicts_with_the_link():
    bambi = pytest.importorskip("bambi")
    data = simulate_counts()
    model = bambi.Model("y ~ x", data, family="poisson", link={"mu": pms.Softplus(2).to_bambi()})
    idata = model.fit(draws=500, tune=300, chains=2, cores=1, **QUIET)
    ours = (
        pms.PoissonRegression("y ~ x", links={"mu": pms.Softplus(2)}).fit(data, **QUIET).summary()
    )
    draws = idata.posterior
    for term in ("Intercept", "x"):
        row = ours.loc[("mu", term)]
        assert float(draws[term].mean()) == pytest.approx(row["mean"], abs=0.25 * row["sd"])
    predicted = model.predict(idata, data=data.head(1), inplace=False).posterior["mu"]
    np.testing.assert_allclose(
        predicted[..., 0], softplus(draws["Intercept"] + draws["x"] * data["x"][0], 2)
    )
