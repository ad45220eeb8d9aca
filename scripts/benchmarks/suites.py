"""Pre-run suites: CAMELS beside sbi, groups of mocks, a small cloud, and two fidelities."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy import stats

from benchmarks.bench import Bench, Row, located, timed
from benchmarks.black_boxes import Array, curve
from torchdelfi.baselines.sbi_methods import NoTracker, contained
from torchdelfi.checks.measures import nats_lost
from torchdelfi.inference.api import fit
from torchdelfi.model.model import Model
from torchdelfi.priors.prior import Prior

CAMELS_PRIOR = Prior(
    {"Omega_m": stats.uniform(0.1, 0.4), "sigma_8": stats.uniform(0.6, 0.4)}
    | dict.fromkeys(("A_SN1", "A_AGN1"), stats.loguniform(0.25, 4))
    | dict.fromkeys(("A_SN2", "A_AGN2"), stats.loguniform(0.5, 2))
)
_FITTED = 900  # of the 1,000 runs; the others are the test set


def read_camels(folder: Path | None, code: str, snapshots: tuple[int, ...]) -> tuple[Array, dict[str, Array]]:
    file = partial(located, folder, source="the files that docs/pre-run.md names")
    theta = np.loadtxt(file(f"CosmoAstroSeed_{code}_L25n256_LH.txt"), usecols=range(1, 7))
    return theta, {
        f"snapshot {snapshot}": np.load(file(f"Pk_galaxies_{code}_LH_{snapshot}_kmax=20.0.npy"))
        for snapshot in snapshots
    }


def _quiet_fit(*arguments: Any, **options: Any) -> Model:
    with warnings.catch_warnings(action="ignore"):
        return fit(*arguments, **options)


def _scores(gains: Array, samples: Array, truths: Array) -> Row:
    """`samples` has shape (observations, samples, parameters)."""
    levels, z = (samples < truths[:, None]).mean(1), (samples.mean(1) - truths) / samples.std(1)
    row = {
        "gain": gains.mean(),
        "its error": gains.std() / len(gains) ** 0.5,
        "largest bias in σ": abs(z.mean(0)).max(),
    }
    row |= {f"within {share:.0%}": (abs(levels - 0.5) < share / 2).mean() for share in (0.68, 0.95)}
    return {key: float(value) for key, value in row.items()}


def _ours(
    folder: Path | None, snapshots: tuple[int, ...], tested: str, seed: int, codes: tuple[str, ...] = ("IllustrisTNG",)
) -> Row:
    (truths, tests), *suites = (read_camels(folder, code, snapshots) for code in (tested, *codes))
    data = {key: np.vstack([spectra[key][:_FITTED] for _, spectra in suites]) for key in tests}
    model = _quiet_fit(np.vstack([theta[:_FITTED] for theta, _ in suites]), data, CAMELS_PRIOR, seed=seed)
    truths, tests = truths[_FITTED:], {key: spectra[_FITTED:] for key, spectra in tests.items()}
    posteriors, seconds = timed(lambda: model.posteriors(tests))
    row = _scores(posteriors.gain(truths).numpy(), posteriors.sample((2000,)).numpy(), truths)
    with warnings.catch_warnings(action="ignore"):
        singles = [
            model.posterior({key: spectra[row] for key, spectra in tests.items()}) for row in range(0, len(truths), 2)
        ]
    return row | {
        "warned": np.mean([bool(single.warnings) for single in singles]),
        "seconds each": seconds / len(truths),
    }


def _sbi(folder: Path | None, seed: int) -> Row:
    """NPE on the logarithms of the spectra, and of the parameters whose prior is uniform in those."""
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    def flat(theta: torch.Tensor) -> torch.Tensor:
        return torch.cat([theta[..., :2], theta[..., 2:].log()], -1).float()

    theta, data = read_camels(folder, "IllustrisTNG", (33,))
    points, x = flat(torch.from_numpy(theta)), torch.from_numpy(data["snapshot 33"]).log().float()
    prior, tests = (
        BoxUniform(flat(CAMELS_PRIOR.low), flat(CAMELS_PRIOR.high)),
        list(zip(points, x, strict=True))[_FITTED:],
    )
    with contained(seed):
        method = NPE(prior, show_progress_bars=False, tracker=NoTracker())
        method.append_simulations(points[:_FITTED], x[:_FITTED]).train()
        posterior = method.build_posterior()
        gains, seconds = timed(
            lambda: [float(posterior.log_prob(truth, x=seen) - prior.log_prob(truth)) for truth, seen in tests]
        )
        samples = torch.stack([posterior.sample((2000,), x=seen, show_progress_bars=False) for _, seen in tests])
    return _scores(np.array(gains), samples.numpy(), points[_FITTED:].numpy()) | {"seconds each": seconds / len(tests)}


def camels(bench: Bench) -> list[Row]:
    cases = {
        "one snapshot": partial(_ours, bench.data, (33,), "IllustrisTNG"),
        "one snapshot, sbi's NPE": partial(_sbi, bench.data),
        "two snapshots": partial(_ours, bench.data, (33, 18), "IllustrisTNG"),
        "one snapshot, tested on SIMBA": partial(_ours, bench.data, (33,), "SIMBA"),
    }
    both = "IllustrisTNG", "SIMBA"
    cases |= {f"both codes, tested on {code}": partial(_ours, bench.data, (33,), code, codes=both) for code in both}
    return [row for case, measure in cases.items() for row in bench.rows(case, measure, 1)]


def _rms_error(model: Model, truths: Array, data: Array) -> float:
    samples = model.posteriors(data).sample((1000,)).numpy()
    return float(np.sqrt(np.square((samples.mean(1) - truths) / samples.std(1)).mean()))


def _mocks(varied: bool, named: bool, seed: int) -> Row:
    """200 runs of 60 values, each with 10 mocks. If `varied`, the last of three parameters differs among those."""
    rng, prior = np.random.default_rng(seed), dict.fromkeys("abc", stats.norm())
    response, runs = rng.normal(size=(3, 60)) / 2, np.arange(200).repeat(10)
    theta = rng.normal(size=(200, 3))[runs]
    theta[:, 2] = rng.normal(size=len(runs)) if varied else theta[:, 2]
    data = rng.normal(theta @ response + rng.normal(size=(200, 60))[runs], 0.3)
    model, truths = _quiet_fit(theta, data, prior, groups=runs if named else None), rng.normal(size=(300, 3))
    return {"rms error in σ": _rms_error(model, truths, rng.normal(truths @ response, np.hypot(1, 0.3)))}


def groups(bench: Bench) -> list[Row]:
    cases = {"named": (False, True), "found": (False, False), "found, with one parameter varied": (True, False)}
    return [row for case, options in cases.items() for row in bench.rows(case, partial(_mocks, *options))]


def _ringing(time: Array, amplitude: Array, frequency: Array, decay: Array) -> Array:
    return amplitude * np.exp(-decay * time) * np.sin(2 * np.pi * frequency * time)


_RINGING = curve(_ringing, {"amplitude": (1, 3), "frequency": (1.5, 3.5), "decay": (0.5, 3)}, 0.4, 0.0)
_TIME = np.linspace(0, 1, 150)
_CHEAP: dict[str, Any] = {
    "none": None,
    "biased": lambda theta, rng: _RINGING.simulator(theta * [0.85, 1.03, 1.2], rng) + 0.3 * _TIME,
    "useless": lambda theta, rng: rng.normal(size=150),
    "misleading": lambda theta, rng: _RINGING.simulator(np.array([theta[2] + 0.5, 5 - theta[1], theta[0]]), rng) / 3,
}


def _two_fidelities(kind: str, costly: int, seed: int) -> Row:
    rng: Generator = np.random.default_rng(seed)

    def drawn(simulator: Any, size: int) -> tuple[Array, Array]:
        theta = _RINGING.prior.sample((size,), seed=int(rng.integers(2**31))).numpy()
        return theta, np.array([simulator(point, rng) for point in theta])

    suite, tests = drawn(_RINGING.simulator, costly), drawn(_RINGING.simulator, 200)
    model = _quiet_fit(*suite, _RINGING.prior, cheap=_CHEAP[kind] and drawn(_CHEAP[kind], 3000))
    observed = [_RINGING.observation(5 * seed + number) for number in range(5)]
    samples = model.posteriors(observed).sample((4000,))
    lost = [nats_lost(ours, _RINGING.exact(seen, 4000)) for ours, seen in zip(samples, observed, strict=True)]
    return {"lost": float(np.median(lost)), "rms error in σ": _rms_error(model, *tests)}


def cheap(bench: Bench) -> list[Row]:
    """A damped wave of 150 readings and three parameters, with 3,000 cheap simulations of some kind."""
    cases = {f"50 costly; {kind}": (kind, 50) for kind in _CHEAP} | {"500 costly; none": ("none", 500)}
    return [row for case, options in cases.items() for row in bench.rows(case, partial(_two_fidelities, *options))]
