"""A 3x2pt analysis of 15 parameters as a black box, beside its exact posterior. It needs the extra `shear`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pyccl
import typer
from cosmic_shear import exact_samples, wishart_bands
from scipy import stats

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost
from torchdelfi.report import plots

COSMOLOGY = {"omega_m": (0.15, 0.5), "sigma_8": (0.6, 1.1), "h": (0.6, 0.8), "n_s": (0.87, 1.07), "w": (-1.5, -0.5)}
BOUNDS = COSMOLOGY | {"alignment": (-2, 2)} | {f"bias_{i}": (1, 2.5) for i in (1, 2, 3)}
CALIBRATION = {f"{name}_{i}": stats.norm(0, 0.015) for name in ("shift", "shear") for i in (1, 2, 3)}
LABELS = {"omega_m": r"\Omega_m", "sigma_8": r"\sigma_8", "n_s": "n_s", "alignment": r"A_\mathrm{IA}", "bias_1": "b_1"}
PRIOR = td.Prior(
    {name: stats.uniform(low, high - low) for name, (low, high) in BOUNDS.items()} | CALIBRATION, labels=LABELS
)
TRUTH = np.array([0.3, 0.8, 0.7, 0.96, -1, 0.5, 1.3, 1.6, 1.9, 0, 0, 0, 0, 0, 0])
PLOTTED = ["omega_m", "sigma_8", "n_s", "w", "alignment", "bias_1"]

# A survey of 5,000 square degrees. Each bin has two sources and a tenth of a lens in a square arcminute.
SKY_FRACTION, ARCMINUTES = 5000 / 41253, (60 * 180 / np.pi) ** 2
NOISE = np.diag([0.26**2 / (2 * ARCMINUTES)] * 3 + [1 / (0.1 * ARCMINUTES)] * 3)
REDSHIFTS, SOURCES, LENSES = np.linspace(0.01, 1.8, 90), (0.5, 0.8, 1.1), (0.3, 0.5, 0.7)
EDGES = np.geomspace(30, 1000, 9)
MULTIPOLES, MODES = np.sqrt(EDGES[1:] * EDGES[:-1]), np.round(SKY_FRACTION * np.diff(EDGES**2))


def _bin(middle: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    return REDSHIFTS, np.exp(-0.5 * ((REDSHIFTS - middle) / width) ** 2)


def spectra(theta: np.ndarray) -> np.ndarray:
    """Return the expected band powers with noise, of shape (bands, 6, 6): three bins of sources, three of lenses."""
    # Coarser tables than CCL's own, for speed. The exact likelihood uses the same.
    pyccl.spline_params.A_SPLINE_NA_PK, pyccl.spline_params.A_SPLINE_NLOG_PK, pyccl.spline_params.N_K = 12, 3, 50
    (omega_m, sigma_8, h, n_s, w, alignment), (biases, shifts, shears) = theta[:6], theta[6:].reshape(3, 3)
    cosmology = pyccl.Cosmology(
        Omega_c=omega_m - 0.05, Omega_b=0.05, h=h, sigma8=sigma_8, n_s=n_s, w0=w, transfer_function="eisenstein_hu"
    )
    constant = np.ones_like(REDSHIFTS)
    tracers = [
        pyccl.WeakLensingTracer(cosmology, dndz=_bin(middle + shift, 0.15), ia_bias=(REDSHIFTS, alignment * constant))
        for middle, shift in zip(SOURCES, shifts, strict=True)
    ] + [
        pyccl.NumberCountsTracer(cosmology, dndz=_bin(middle, 0.07), bias=(REDSHIFTS, bias * constant), has_rsd=False)
        for middle, bias in zip(LENSES, biases, strict=True)
    ]
    power, factors = np.empty((len(MULTIPOLES), 6, 6)), np.r_[1 + shears, 1, 1, 1]
    for i, j in zip(*np.triu_indices(6), strict=True):
        power[:, i, j] = power[:, j, i] = pyccl.angular_cl(
            cosmology, tracers[i], tracers[j], MULTIPOLES, limber_integration_method="spline"
        )
    return power * np.outer(factors, factors) + NOISE


def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return 168 values: the 21 auto- and cross-spectra in each of eight bands."""
    return wishart_bands(spectra(theta), MODES, rng)


def main(
    out: Path = Path("runs/three_by_two"),
    simulations: int = 1000,
    workers: int = 2,
    seed: Annotated[int, typer.Option(help="Of the observation and of the run.")] = 0,
    draws: Annotated[int, typer.Option(help="Further calls of CCL, for the check alone.")] = 8000,
) -> None:
    """Infer 15 parameters from a mock survey, and say how much is lost against the exact posterior."""
    observed = simulator(TRUTH, np.random.default_rng([seed, 1]))
    store = out / f"simulations_{seed}"
    model = td.train(simulator, PRIOR, simulations, observed=observed, workers=workers, seed=seed, store=store)
    posterior = model.posterior()
    print(model, posterior, {stage: round(seconds) for stage, seconds in model.record.seconds.items()}, sep="\n")
    exact, effective = exact_samples(model, spectra, MODES, observed, draws, workers)
    print(f"Lost: {nats_lost(posterior.chain, exact):.2f} nats, by {effective:.0f} effective exact samples")
    samples = {"torchdelfi": posterior.chain, plots.EXACT: exact}
    plots.save(plots.triangle(samples, PRIOR, parameters=PLOTTED), out / "posterior.png")


if __name__ == "__main__":
    typer.run(main)
