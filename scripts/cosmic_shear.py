"""Tomographic cosmic shear as a black box, checked against its exact likelihood. It needs the extra `shear`."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated

import numpy as np
import pyccl
import torch
import typer
from scipy import special, stats

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost
from torchdelfi.report import plots

BOUNDS = {"omega_m": (0.15, 0.5), "sigma_8": (0.6, 1.1), "omega_b": (0.03, 0.07), "h": (0.6, 0.8), "n_s": (0.85, 1.1)}
LABELS = {"omega_m": r"\Omega_m", "sigma_8": r"\sigma_8", "omega_b": r"\Omega_b", "h": "h", "n_s": "n_s"}
PRIOR = td.Prior({name: stats.uniform(low, high - low) for name, (low, high) in BOUNDS.items()}, labels=LABELS)
TRUTH = np.array([0.3, 0.8, 0.05, 0.7, 0.96])

# A survey of 5,000 square degrees, with two galaxies a square arcminute in each of four bins of redshift.
SKY_FRACTION, SHAPE_NOISE = 5000 / 41253, 0.26**2 / (2 * (60 * 180 / np.pi) ** 2)
REDSHIFTS = np.linspace(0.01, 2.2, 80)
BINS = [np.exp(-0.5 * ((REDSHIFTS - middle) / 0.15) ** 2) for middle in (0.4, 0.7, 1.0, 1.3)]
EDGES = np.geomspace(30, 2000, 11)
MULTIPOLES, MODES = np.sqrt(EDGES[1:] * EDGES[:-1]), np.round(SKY_FRACTION * np.diff(EDGES**2))
UPPER = np.triu_indices(len(BINS))


def spectra(theta: np.ndarray) -> np.ndarray:
    """The expected band powers with shape noise, of shape (bands, bins, bins)."""
    # Coarser tables than CCL's own, for speed. The exact likelihood uses the same.
    pyccl.spline_params.A_SPLINE_NA_PK, pyccl.spline_params.A_SPLINE_NLOG_PK, pyccl.spline_params.N_K = 12, 3, 50
    omega_m, sigma_8, omega_b, h, n_s = theta
    cosmology = pyccl.Cosmology(
        Omega_c=omega_m - omega_b, Omega_b=omega_b, h=h, sigma8=sigma_8, n_s=n_s, transfer_function="eisenstein_hu"
    )
    tracers = [pyccl.WeakLensingTracer(cosmology, dndz=(REDSHIFTS, density)) for density in BINS]
    power = np.empty((len(MULTIPOLES), len(BINS), len(BINS)))
    for i, j in zip(*UPPER, strict=True):
        power[:, i, j] = power[:, j, i] = pyccl.angular_cl(cosmology, tracers[i], tracers[j], MULTIPOLES)
    return power + SHAPE_NOISE * np.eye(len(BINS))


def wishart_bands(power: np.ndarray, modes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a Wishart matrix for each band of `power` (bands, bins, bins), and return their upper triangles in a row."""
    draws = np.array(
        [stats.wishart.rvs(count, each / count, random_state=rng) for count, each in zip(modes, power, strict=True)]
    )
    return draws[:, *np.triu_indices(power.shape[1])].ravel()


def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return 100 values: the ten auto- and cross-spectra in each of ten bands."""
    return wishart_bands(spectra(theta), MODES, rng)


def exact_samples(
    model: td.Model,
    power_of: Callable[[np.ndarray], np.ndarray],
    modes: np.ndarray,
    observed: np.ndarray,
    draws: int,
    workers: int,
) -> tuple[torch.Tensor, float]:
    """Return samples of the exact posterior of Wishart bands, by importance weights, and their effective number.

    Half of the draws come from the wide last proposal, which shows what our posterior misses.
    """
    posterior, proposal = model.posterior(), model.proposal or model.prior
    theta = torch.cat([posterior.sample((draws // 2,)), proposal.sample((draws // 2,), seed=0)])
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        expected = np.array(list(pool.map(power_of, theta.numpy(), chunksize=20)))
    seen, upper = np.empty(expected.shape[1:]), np.triu_indices(expected.shape[2])
    seen[:, *upper] = seen[:, *upper[::-1]] = observed.reshape(len(modes), -1)
    log_likelihood = -0.5 * ((np.linalg.inv(expected) * seen).sum((2, 3)) + np.linalg.slogdet(expected)[1]) @ modes
    log_source = posterior.log_prob(theta).logaddexp(proposal.log_prob(theta))
    weights = special.softmax(log_likelihood + (model.prior.log_prob(theta) - log_source).numpy())
    return theta[np.random.default_rng(0).choice(len(theta), 20_000, p=weights)], 1 / (weights @ weights)


def main(
    out: Path = Path("runs/cosmic_shear"),
    simulations: int = 1000,
    workers: int = 2,
    seed: Annotated[int, typer.Option(help="Of the observation and of the run.")] = 0,
    draws: Annotated[int, typer.Option(help="Further calls of CCL, for the check alone.")] = 2000,
) -> None:
    """Infer five parameters from a mock survey, and say how much is lost against the exact posterior."""
    observed = simulator(TRUTH, np.random.default_rng([seed, 1]))
    store = out / f"simulations_{seed}"
    model = td.train(simulator, PRIOR, simulations, observed=observed, workers=workers, seed=seed, store=store)
    posterior = model.posterior()
    print(model, posterior, {stage: round(seconds) for stage, seconds in model.record.seconds.items()}, sep="\n")
    exact, effective = exact_samples(model, spectra, MODES, observed, draws, workers)
    print(f"Lost: {nats_lost(posterior.chain, exact):.2f} nats, by {effective:.0f} effective exact samples")
    plots.save(plots.triangle({"torchdelfi": posterior.chain, plots.EXACT: exact}, PRIOR), out / "posterior.png")


if __name__ == "__main__":
    typer.run(main)
