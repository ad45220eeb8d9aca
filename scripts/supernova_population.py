"""The populations of JLA's stretch, colour and dust under selection, with BAO, beside the exact posterior."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import typer
from scipy import integrate, special, stats
from torch.distributions import Exponential, Normal

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost
from torchdelfi.report import plots

JLA = pd.read_csv(Path(td.__file__).parent / "problems/supernovae/data/jla_lcparams.txt", sep=r"\s+")
SURVEY, REDSHIFTS = JLA["set"].to_numpy() - 1, JLA["zcmb"].to_numpy()  # SNLS, SDSS, nearby, and HST
LIMITS, SOFTNESS = np.array([24.7, 22.0, 18.5, 27.0])[SURVEY], 0.3  # a toy selection, in magnitudes
# The table's errors include each survey's intrinsic scatter (Betoule et al. 2014, Table 9), which is fitted here.
INCLUDED = np.array([0.080, 0.108, 0.134, 0.100])[SURVEY]
ERRORS = np.c_[np.sqrt(np.maximum(JLA["dmb"] ** 2 - INCLUDED**2, 0.02**2)), JLA["dx1"], JLA["dcolor"]]
OBJECTS = {"fit": np.c_[JLA["mb"] - LIMITS, JLA["x1"], JLA["color"]], "error": ERRORS}
GRID, BAO_REDSHIFTS = np.linspace(0, 2.4, 481), [0.3, 0.6, 1.0, 1.5, 2.3]


def boxes(**bounds: tuple[float, float]) -> dict[str, Any]:
    return {name: stats.uniform(low, high - low) for name, (low, high) in bounds.items()}


OF_AN_OBJECT = boxes(stretch=(-4.5, 4.5), colour=(-0.35, 0.25), dust=(0, 0.7), magnitude=(-6, 3))
COSMOLOGY = boxes(omega_m=(0.05, 0.6), w0=(-2, -0.3), M=(-19.6, -18.9))
STANDARDISATION = boxes(alpha=(0.05, 0.25), beta=(1, 3.5), R_B=(2, 5.5), sigma_int=(0.03, 0.2))
POPULATIONS = boxes(x0=(-0.5, 0.5), sigma_x=(0.6, 1.3), c0=(-0.15, 0.05), sigma_c=(0.02, 0.1), tau=(0.01, 0.15))
LABELS = {"omega_m": r"\Omega_m", "w0": "w_0", "beta": r"\beta", "tau": r"\tau", "sigma_int": r"\sigma_\mathrm{int}"}
PRIOR = td.Prior(COSMOLOGY | STANDARDISATION | POPULATIONS, labels=LABELS | {"R_B": "R_B"})


def supernova(theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return one light-curve fit with its errors, or NaN if it is not detected. Magnitudes count from the limit."""
    (stretch, colour, dust, magnitude), error = theta, ERRORS[rng.integers(len(ERRORS))] * rng.lognormal(0, 0.1, 3)
    fit = rng.normal([magnitude, stretch, colour + dust], error)
    return {"fit": np.where(rng.normal(fit[0], SOFTNESS) < 0, fit, np.nan), "error": error}


def distances(omega_m: Any, w0: Any, redshifts: Any) -> np.ndarray:
    """Return comoving distances in units of c / H0, with a last axis over the redshifts."""
    omega_m, w0 = np.asarray(omega_m)[..., None], np.asarray(w0)[..., None]
    rates = np.sqrt(omega_m * (1 + GRID) ** 3 + (1 - omega_m) * (1 + GRID) ** (3 + 3 * w0))
    table = integrate.cumulative_trapezoid(1 / rates, GRID, initial=0)
    places, shares = np.divmod(np.divide(redshifts, GRID[1]), 1)
    return table[..., places.astype(int)] * (1 - shares) + table[..., places.astype(int) + 1] * shares


def moduli(omega_m: Any, w0: Any) -> np.ndarray:
    """Return each supernova's distance modulus, less its survey's limit."""
    return 43.158 + 5 * np.log10((1 + REDSHIFTS) * distances(omega_m, w0, REDSHIFTS)) - LIMITS


def population(p: dict[str, torch.Tensor]) -> dict[str, Any]:
    standard = torch.from_numpy(moduli(p["omega_m"], p["w0"])) + p["M"]  # one for each supernova

    def magnitude(own: dict[str, torch.Tensor]) -> Normal:
        mean = standard - p["alpha"] * own["stretch"] + p["beta"] * own["colour"] + p["R_B"] * own["dust"]
        return Normal(mean, p["sigma_int"])

    return {
        "stretch": Normal(p["x0"], p["sigma_x"]),
        "colour": Normal(p["c0"], p["sigma_c"]),
        "dust": Exponential(1 / p["tau"]),
        "magnitude": magnitude,
    }


def bao_likelihood(p: dict[str, np.ndarray]) -> np.ndarray:
    """Five mock distances to 2%, in units of a sound horizon whose length is one more parameter."""
    predicted = distances(p["omega_m"], p["w0"], BAO_REDSHIFTS) / p["ruler"][:, None]
    return stats.norm.logpdf(np.log(predicted / distances(0.3, -1.0, BAO_REDSHIFTS)), 0, 0.02).sum(1)


def given_no_dust(p: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return each fit's log density without dust, and the slope and the curvature of that in the dust.

    The last two results are the mean and the variance of the measured magnitude. Each has shape (rows, supernovae).
    """
    h = {name: np.asarray(values)[:, None] for name, values in p.items()}
    mean = moduli(p["omega_m"], p["w0"]) + h["M"] - h["alpha"] * h["x0"] + h["beta"] * h["c0"]
    (m, x, c), (of_m, of_x, of_c) = OBJECTS["fit"].T, ERRORS.T**2
    x, c, of_x, of_c = x - h["x0"], c - h["c0"], of_x + h["sigma_x"] ** 2, of_c + h["sigma_c"] ** 2
    on_x, on_c = -h["alpha"] * h["sigma_x"] ** 2 / of_x, h["beta"] * h["sigma_c"] ** 2 / of_c
    variance = of_m + h["sigma_int"] ** 2 + (h["alpha"] * h["sigma_x"]) ** 2 + (h["beta"] * h["sigma_c"]) ** 2
    left, m, reddening = variance - on_x**2 * of_x - on_c**2 * of_c, m - mean - on_x * x - on_c * c, h["R_B"] - on_c
    log_density = -(x**2 / of_x + c**2 / of_c + m**2 / left + np.log((2 * np.pi) ** 3 * of_x * of_c * left)) / 2
    return log_density, c / of_c + reddening * m / left - 1 / h["tau"], 1 / of_c + reddening**2 / left, mean, variance


def exact_likelihood(p: dict[str, np.ndarray]) -> np.ndarray:
    """Return the same likelihood in closed form, which this toy model allows."""
    log_density, slope, curvature, mean, variance = given_no_dust(p)
    z, tau = slope / np.sqrt(curvature), p["tau"][:, None]
    measured = log_density + z**2 / 2 + special.log_ndtr(z) + np.log(np.sqrt(2 * np.pi / curvature) / tau)
    width = np.sqrt(variance + SOFTNESS**2)
    detected = np.log(stats.exponnorm.cdf(0, p["R_B"][:, None] * tau / width, mean, width))
    return (measured + special.log_ndtr(-OBJECTS["fit"][:, 0] / SOFTNESS) - detected).sum(1)


def exact_samples(
    prior: td.Prior, start: torch.Tensor, likelihoods: list[Any], draws: int
) -> tuple[torch.Tensor, float]:
    """Importance-sample the exact posterior from a Student's t that adapts from `start`. Return ln Z too."""
    points, rng = start.numpy(), np.random.default_rng(0)
    for size in (draws // 4, draws // 4, draws):
        proposal = stats.multivariate_t(points.mean(0), np.cov(points.T), df=8, seed=rng)
        points = proposal.rvs(size)
        log_weights = prior.log_prob(points).numpy() - proposal.logpdf(points)
        for rows in np.array_split(np.flatnonzero(np.isfinite(log_weights)), size // 50):
            log_weights[rows] += sum(each(dict(zip(prior.names, points[rows].T, strict=True))) for each in likelihoods)
        points = rng.choice(points, draws // 4, p=special.softmax(log_weights))
    return torch.from_numpy(points), special.logsumexp(log_weights) - np.log(draws)


def exact_dust(samples: torch.Tensor) -> np.ndarray:
    """Return each supernova's mean dust, averaged over some samples of the hyperparameters."""
    _, slope, curvature, _, _ = given_no_dust(dict(zip(PRIOR.names, samples.numpy().T, strict=False)))
    z = slope / np.sqrt(curvature)
    return ((z + np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))) / np.sqrt(curvature)).mean(0)


def dust_figure(dust: dict[str, torch.Tensor], exact: np.ndarray) -> Any:
    figure = plots.new_figure(8.5, 3.6)
    by_colour, by_exact = figure.subplots(1, 2, sharey=True)
    bars = dust["median"] - dust["low_68"], dust["high_68"] - dust["median"]
    by_colour.errorbar(JLA["color"], dust["median"], bars, fmt=".", markersize=3, elinewidth=0.4, ecolor="#9ec9e2")
    by_colour.set(xlabel="measured colour", ylabel="dust, E(B − V)", title="median and 68% interval")
    by_exact.plot(exact, dust["mean"], ".", markersize=3)
    by_exact.axline((0, 0), slope=1, color="black", linewidth=0.8)
    by_exact.set(xlabel="exact posterior mean", title="posterior mean")
    return figure


def main(
    out: Path = Path("runs/supernova_population"), simulations: int = 50_000, seed: int = 0, draws: int = 80_000
) -> None:
    """Infer 12 hyperparameters from 740 supernovae, add BAO, and say how much is lost against the exact posterior."""
    with warnings.catch_warnings(action="ignore"):  # of the failures, which here are the selection
        model = td.train(supernova, OF_AN_OBJECT, simulations, given=["error"], seed=seed)
    start = time.process_time()
    supernovae = td.population(model, OBJECTS, population, PRIOR)
    print(model, supernovae, f"The population took {time.process_time() - start:.0f} s.", sep="\n")
    bao = td.Analytic(bao_likelihood, {"ruler": stats.norm(1, 0.03)})
    both = td.joint({"supernovae": supernovae, "BAO": bao}, seed=seed)
    alone, log_evidence = exact_samples(PRIOR, supernovae.chain, [exact_likelihood], draws)
    exact = exact_samples(both.prior, both.chain, [exact_likelihood, bao_likelihood], draws)[0]
    print(both, pd.DataFrame(exact, columns=both.names).agg(["mean", "std"]).T.round(3), sep="\n")
    print(f"The exact ln evidence of the supernovae is {log_evidence:.1f}")
    print(f"Lost: {nats_lost(supernovae.chain, alone):.2f} nats alone, and {nats_lost(both.chain, exact):.2f} with BAO")
    dust = supernovae.objects.constraints()["dust"]
    shifts = (dust["mean"].numpy() - (theirs := exact_dust(alone[:500]))) / dust["std"].numpy()
    print(f"The mean dust is off by {np.sqrt(np.mean(shifts**2)):.2f} sigma (rms)")
    samples = {"supernovae and BAO": both.chain, plots.EXACT: exact}
    plots.save(plots.triangle(samples, both.prior, parameters=[*LABELS, "R_B"]), out / "posterior.png")
    plots.save(dust_figure(dust, theirs), out / "dust.png")


if __name__ == "__main__":
    typer.run(main)
