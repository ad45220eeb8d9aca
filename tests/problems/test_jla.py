"""The expected figures come from an independent NumPy calculation."""

import numpy as np
import pytest
import torch
from astropy.cosmology import Flatw0waCDM
from cases import ROOT, assert_moments

import torchdelfi as td
from torchdelfi.baselines.exact import nuts
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.problems.supernovae.releases import read_catalogue

pytestmark = pytest.mark.slow

MEAN = np.array([0.219, -0.833, -19.0402, 0.1248, 2.6552, -0.0461])
STD = np.array([0.1046, 0.190, 0.0235, 0.0055, 0.0629, 0.0205])


@pytest.fixture(scope="module")
def exact(jla):
    return jla.exact(jla.observed)


def test_distances_match_astropy_over_the_prior(device):
    model, z = td.problem("jla", cosmology="w0wacdm").simulator, read_catalogue("jla", None).z
    theta = model.prior.sample((20,), seed=0)
    theta[:8, :3] = torch.cartesian_prod(*torch.stack([model.prior.low, model.prior.high], 1)[:3])
    for point, ours in zip(theta.tolist(), model.distance_modulus(theta.to(device)).cpu(), strict=True):
        np.testing.assert_allclose(
            ours[::9], Flatw0waCDM(70, point[0], w0=point[1], wa=point[2]).distmod(z[::9]).value, atol=1e-5, rtol=0
        )


def test_the_reconstructed_covariance(jla):
    covariance = jla.compressor.covariance
    assert np.trace(covariance) == pytest.approx(18.9045, abs=1e-4)
    assert np.linalg.slogdet(covariance)[1] == pytest.approx(-2816.326, abs=2e-3)
    assert "reconstruction" in jla.caveat


def test_fisher_scoring_finds_the_fiducial_point(jla_model):
    expected = [0.1945, -0.7632, -19.0394, 0.1248, 2.6555, -0.0461]
    np.testing.assert_allclose(jla_model.compressor.fisher.fiducial, expected, atol=1e-4)


def test_quadrature(jla, jla_model, exact):
    assert np.abs((exact.mean.numpy() - MEAN) / STD).max() < 0.01
    np.testing.assert_allclose(exact.std, STD, rtol=0.01)
    assert exact.log_evidence == pytest.approx(334.65, abs=0.01)
    assert jla.exact(jla.observed, jla_model.compressor).log_evidence == pytest.approx(7.26, abs=0.01)
    assert_moments(exact, MEAN, STD, shift=0.05, width=0.04)


def test_nuts_agrees_with_quadrature(jla, exact):
    observed, near = torch.from_numpy(jla.observed), exact.sample((2000,))
    near[:, 2:] += exact.std[2:]  # a start that is off, so that agreement is earned
    chain = nuts(lambda theta: jla.simulator.log_likelihood(theta, observed), jla.prior.inferred, near, 300).numpy()
    assert np.abs((chain.mean(0) - MEAN) / STD).max() < 0.45
    np.testing.assert_allclose(chain.std(0), STD, rtol=0.3)


@pytest.mark.parametrize("options", [{"simulations": 1000}, {"simulations": 8000, "estimator": td.GMM(12)}])
def test_the_posterior_and_the_evidence(jla, options):
    posterior = jla.train(**options).posterior()
    assert_moments(posterior, MEAN, STD, shift=0.2, width=0.1)
    assert posterior.log_evidence.value == pytest.approx(7.26, abs=0.2)
    assert posterior.warnings == []


@pytest.mark.parametrize("name", ["jla_mdn", "jla_mdn_whole", "jla_gmm"])
def test_the_shipped_checkpoints(name, jla):
    path = ROOT / "checkpoints" / f"{name}.safetensors"
    assert path.stat().st_size < 1e6
    model = td.load(path)
    assert_moments(model.posterior(jla.observed), MEAN, STD, shift=0.1, width=0.07)
    with seeded_globals(3):
        mock = jla.simulator()
    exact = jla.exact(mock)
    assert_moments(model.posterior(mock), exact.mean, exact.std, shift=0.4, width=0.25)


def test_the_gmm_has_two_routes_to_the_evidence():
    model = td.load(ROOT / "checkpoints" / "jla_gmm.safetensors")
    assert model.likelihood.marginal_log_prob(model.observed_summary) == pytest.approx(7.26, abs=0.12)
    assert model.posterior().log_evidence.value == pytest.approx(7.26, abs=0.12)


def test_hardened_summaries_give_the_marginal():
    model = td.problem("jla", nuisances=["M_B", "alpha", "beta", "delta_M"]).train(1500, rounds=1)
    assert len(model.observed_summary) == 2
    assert_moments(model.posterior(), MEAN[:2], STD[:2], shift=0.2, width=0.1)


def test_the_bayes_factor_of_lcdm_matches_quadrature(jla, jla_model):
    lcdm = td.problem("jla", fixed={"w0": -1})
    found = td.bayes_factor(lcdm.train(2000, rounds=1, compressor=jla_model.compressor), jla_model)
    assert found.value == pytest.approx(lcdm.exact(jla.observed).log_evidence - 334.65, abs=0.2)
    with pytest.raises(td.InputError, match="different compressors"):
        td.bayes_factor(lcdm.train(200, rounds=1), jla_model)
