"""The shipped JLA checkpoint with the real CLASS and the real CosmoSIS. `make test-cosmology` installs them."""

import logging
import re
import subprocess
from pathlib import Path

import cobaya
import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdelfi as td

ROOT = Path(__file__).parents[2]
CHECKPOINT = ROOT / "checkpoints" / "jla_mdn.safetensors"
JLA = td.problem("jla")
NAMES = JLA.prior.whole.names
CENTRE, SCATTER = (moment.numpy() for moment in JLA.prior.whole.moments)
REDSHIFTS, ERROR = np.array([0.5, 1.0, 2.0]), 0.03


@pytest.fixture(scope="module")
def exact():
    """Samples of the exact posterior, and the log-weights that make its prior flat in omega_m and w0."""
    samples = JLA.exact(JLA.observed).sample((200_000,), seed=0).numpy()
    return samples, -stats.multivariate_normal(CENTRE[:2], SCATTER[:2, :2]).logpdf(samples[:, :2])


def expansion(omega_m, w0):
    """H(z) / H0, less the radiation, which adds at most 0.1% here."""
    return np.sqrt(omega_m * (1 + REDSHIFTS) ** 3 + (1 - omega_m) * (1 + REDSHIFTS) ** (3 + 3 * w0))


def assert_agree(chain, weights, samples, log_weights, most_shift=0.1, most_width=0.08):
    def moments(rows, shares):
        return np.average(rows, 0, shares), np.cov(rows.T, aweights=shares).diagonal() ** 0.5

    (mean, std), (exact_mean, exact_std) = moments(chain, weights), moments(samples, special.softmax(log_weights))
    shift, width = np.abs((mean - exact_mean) / exact_std).max(), np.abs(std / exact_std - 1).max()
    print(f"The means are within {shift:.3f} sigma of the exact ones, and the widths within {width:.1%}.")
    assert shift < most_shift and width < most_width


def beside_class(rename):
    def hubble(_self):
        return stats.norm.logpdf(_self.provider.get_Hubble(REDSHIFTS) / 70 / expansion(0.3, -1.0), 1, ERROR).sum()

    gaussian = [{"dist": "norm", "loc": CENTRE[i], "scale": SCATTER[i, i] ** 0.5} for i in range(2, 6)]
    priors = [{"min": 0.1, "max": 0.6}, {"min": -1.5, "max": -0.4}, *gaussian]
    starts = 0.3, -1.0, -19.05, 0.125, 2.65, -0.05
    return {
        "theory": {"classy": {"extra_args": {"H0": 70, "Omega_Lambda": 0}}},
        "likelihood": {
            "torchdelfi.cobaya.Likelihood": {"checkpoint": str(CHECKPOINT), "rename": rename},
            "hubble": {"external": hubble, "requires": {"Hubble": {"z": REDSHIFTS}}},
        },
        "params": {
            rename.get(name, name): {"prior": prior, "ref": start}
            for name, prior, start in zip(NAMES, priors, starts, strict=True)
        },
    }


def test_class_gets_the_shared_parameters_and_no_others(caplog):
    with caplog.at_level(logging.WARNING):
        model = cobaya.get_model(beside_class({"omega_m": "Omega_m", "w0": "w0_fld"}))
    assert "CLASS does not read M_B, alpha, beta, delta_M," in caplog.text
    for omega_m, w0 in ((0.2, -0.8), (0.4, -1.2)):
        model.loglikes([omega_m, w0, -19.05, 0.125, 2.65, -0.05])
        np.testing.assert_allclose(model.provider.get_Hubble(REDSHIFTS), 70 * expansion(omega_m, w0), rtol=2e-3)


def test_a_name_that_class_takes_for_something_else_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(beside_class({"w0": "w0_fld"}))
    assert "CLASS takes omega_m for Omega_m h^2" in caplog.text


@pytest.fixture(scope="module")
def combined(exact):
    """Equally weighted samples of the exact posterior of the supernovae and the expansion rates together."""
    samples, log_weights = exact
    inside = (samples[:, 0] > 0.1) & (samples[:, 1] < -0.4)
    weights = special.softmax(np.where(inside, log_weights + of_the_rates(samples), -np.inf))
    return np.random.default_rng(0).choice(samples, 40_000, p=weights)


def of_the_rates(theta):
    return stats.norm.logpdf(expansion(theta[:, :1], theta[:, 1:2]) / expansion(0.3, -1.0), 1, ERROR).sum(1)


def test_cobaya_s_posterior_with_class_is_the_exact_one(combined):
    """Exact samples are weighted by the ratio of the two, which leaves none of a chain's noise."""
    model, points = cobaya.get_model(beside_class({"omega_m": "Omega_m", "w0": "w0_fld"})), combined[:1500]
    ours = np.array([model.loglikes(point)[0].sum() for point in points])
    exact = JLA.simulator.log_likelihood(torch.from_numpy(points), torch.as_tensor(JLA.observed)).numpy()
    assert_agree(points, special.softmax(ours - exact - of_the_rates(points)), points, 0 * ours, 0.05, 0.03)


def test_cobaya_s_chain_with_class_follows_it(combined):
    """CLASS takes 40 ms, so this chain has some thousand effective samples. The bounds are three of its errors."""
    info = beside_class({"omega_m": "Omega_m", "w0": "w0_fld"})
    mcmc = {"covmat": np.cov(combined.T), "covmat_params": list(info["params"]), "oversample_power": 0.05}
    mcmc |= {"max_samples": 8000, "Rminus1_stop": 0.0, "seed": 0, "learn_proposal": False, "measure_speeds": False}
    chain = cobaya.run(info | {"sampler": {"mcmc": mcmc}})[1].products()["sample"].data
    assert_agree(chain[list(info["params"])].to_numpy(), chain["weight"].to_numpy(), combined, 0 * combined[:, 0])


@pytest.mark.parametrize(
    ("sampler", "options", "burn_in"),
    [
        ("emcee", "walkers = 40\nsamples = 6000\nnsteps = 500", 500),
        ("nautilus", "n_live = 1000\nn_eff = 8000\nn_networks = 0\nseed = 0", 0),
    ],
)
def test_jla_in_the_manual_s_cosmosis_pipeline_gives_the_exact_posterior(
    sampler, options, burn_in, exact, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("checkpoints").symlink_to(ROOT / "checkpoints")
    page = (ROOT / "docs" / "samplers.md").read_text()
    for name, text in re.findall(r"^```(?:ini|py)\n[#;] (\S+\.(?:ini|py))\n(.*?)^```", page, re.M | re.S):
        Path(name).write_text(text)
    settings = [f"runtime.sampler={sampler}", *(f"{sampler}.{line.replace(' ', '')}" for line in options.split("\n"))]
    subprocess.run(["cosmosis", "pipeline.ini", "-p", *settings, "runtime.verbosity=muted"], check=True)

    columns = ["omega_m", "w", "m", "alpha", "beta", "delta_m"]
    prior = td.Prior.from_samples("chain.txt", columns, burn_in=burn_in)
    assert (prior.low[:2].tolist(), prior.high[:2].tolist()) == ([0, -1.5], [0.6, 0])
    assert_agree(prior.sample((100_000,), seed=0).numpy(), None, *exact)
