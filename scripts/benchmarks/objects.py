"""Many objects with errors of their own, beside sbi's NPE; a catalogue with such errors; and the most parameters."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.bench import Bench, Row, timed
from benchmarks.black_boxes import Array
from benchmarks.object_problems import DEPTHS, REDSHIFTS, SUPERNOVAE, galaxy
from torchdelfi.baselines.sbi_methods import NoTracker, contained
from torchdelfi.checks.measures import nats_lost
from torchdelfi.core import limits
from torchdelfi.inference.api import fit, train

_SIMULATIONS, _TIMED, _COMPARED, _SAMPLES = 10_000, 20_000, 40, 2000
_RANGES = {"deep": (DEPTHS[0], 2 * DEPTHS[0]), "shallow": (DEPTHS[1] / 2, DEPTHS[1])}
_UNSEEN = 0.15  # the chance that a band is missing, in the case with gaps

Galaxies = dict[str, Array]
Sampling = Callable[[Galaxies, int], Tensor]  # gives samples of shape (galaxies, samples, parameters)


def galaxies(count: int, depths: tuple[float, float], seed: int, has_gaps: bool = False) -> tuple[Tensor, Galaxies]:
    theta, rng = REDSHIFTS.prior.sample((count,), seed=seed), np.random.default_rng(seed)
    each = [galaxy(row, rng, depths) for row in theta.numpy()]
    data = {part: np.stack([one[part] for one in each]) for part in each[0]}
    data["flux"][rng.random((count, 6)) < _UNSEEN * has_gaps] = np.nan
    return theta, data


@cache
def _exact(depth: str, has_gaps: bool) -> tuple[Galaxies, list[Tensor]]:
    data = galaxies(_COMPARED, _RANGES[depth], 1001, has_gaps)[1]
    return data, [REDSHIFTS.exact({key: data[key][row] for key in data}, _SAMPLES) for row in range(_COMPARED)]


def _scores(sample: Sampling, has_gaps: bool) -> Row:
    row = {}
    for depth, depths in _RANGES.items():
        data, exact = _exact(depth, has_gaps)
        row[f"lost, {depth}"] = float(np.median(list(map(nats_lost, sample(data, _SAMPLES), exact))))
        theta, data = galaxies(1000, depths, 1002, has_gaps)
        levels = (sample(data, 200) < theta[:, None]).double().mean(1)
        row[f"within 68%, {depth}"] = float(((levels - 0.5).abs() < 0.34).double().mean())
    return row


def _ours(options: dict[str, Any], seed: int) -> Row:
    has_gaps = "gaps" in options
    theta, data = galaxies(_SIMULATIONS, DEPTHS, seed, has_gaps)
    with warnings.catch_warnings(action="ignore"):
        model, training = timed(lambda: fit(theta, data, REDSHIFTS.prior, seed=seed, **options))
        row = _scores(lambda data, size: model.posteriors(data).sample((size,)), has_gaps)
        posteriors, seconds = timed(partial(model.posteriors, galaxies(_TIMED, DEPTHS, 1003, has_gaps)[1]))
    flagged = np.mean(list(map(bool, posteriors.warnings)))
    return row | {
        "seconds to fit": training,
        "ms each": 1000 * seconds / _TIMED,
        "alarms in 1,000": 1000 * float(flagged),
    }


def _npe(seed: int) -> Row:
    """With sbi's defaults, and the help of logarithms of the errors. Its time is that of 256 draws."""
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    def rows(data: Galaxies) -> Tensor:
        return torch.from_numpy(np.hstack([data["flux"], np.log(data["error"])])).float()

    @torch.no_grad()
    def sample(data: Galaxies, size: int) -> Tensor:
        """From its network, as its posterior's own rejection of draws outside the prior is far slower."""
        draws = torch.cat([network.sample((2 * size,), x) for x in rows(data).split(50)], 1).transpose(0, 1)
        inside_first = (~prior.support.check(draws)).argsort(dim=1, stable=True)[:, :size]
        return draws.take_along_dim(inside_first[..., None], 1).double()

    theta, data = galaxies(_SIMULATIONS, DEPTHS, seed)
    with contained(seed):
        prior = BoxUniform(REDSHIFTS.prior.low.float(), REDSHIFTS.prior.high.float())
        trainer = NPE(prior, tracker=NoTracker(), show_progress_bars=False).append_simulations(
            theta.float(), rows(data)
        )
        network, training = timed(trainer.train)
        seconds = timed(partial(sample, galaxies(2000, DEPTHS, 1003)[1], 128))[1]
        return _scores(sample, False) | {"seconds to fit": training, "ms each": seconds / 2}


def objects(bench: Bench) -> list[Row]:
    cases: dict[str, Callable[[int], Row]] = {
        "errors given": partial(_ours, {"given": ["error"]}),
        "errors given, 15% of the bands missing": partial(_ours, {"given": ["error"], "gaps": True}),
        "errors as data": partial(_ours, {}),
        "sbi's NPE": _npe,
    }
    return [row for case, measure in cases.items() for row in bench.rows(case, measure)]


def _supernovae(given: list[int], seed: int) -> Row:
    with warnings.catch_warnings(action="ignore"):
        model = train(SUPERNOVAE.simulator, SUPERNOVAE.prior, 1000, given=given, seed=seed)
        observations = [SUPERNOVAE.observation(5 * seed + place) for place in range(5)]
        lost = [nats_lost(model.posterior(each).chain, SUPERNOVAE.exact(each, _SAMPLES)) for each in observations]
    return {"lost": float(np.median(lost)), "at worst": max(lost)}


def catalogue(bench: Bench) -> list[Row]:
    cases = {"supernovae, errors given": [1], "supernovae, errors as data": []}
    return [row for case, given in cases.items() for row in bench.rows(case, partial(_supernovae, given))]


def _linear(seed: int) -> Row:
    size, rng = limits.PARAMETERS, np.random.default_rng(seed)
    matrix = 2 * np.eye(size) + rng.normal(size=(size, size)) / size**0.5
    theta = rng.normal(size=(20_001, size))
    observed, *data = theta @ matrix.T + rng.normal(size=theta.shape)
    covariance = np.linalg.inv(np.eye(size) + matrix.T @ matrix)
    mean, std = covariance @ matrix.T @ observed, covariance.diagonal() ** 0.5
    prior = {f"p{place}": stats.norm() for place in range(size)}
    model, training = timed(lambda: fit(theta[1:], np.stack(data), prior, seed=seed))
    posterior, seconds = timed(partial(model.posterior, observed))
    samples = posterior.sample((5000,)).numpy()
    evidence = stats.multivariate_normal(cov=np.eye(size) + matrix @ matrix.T).logpdf(observed)
    return {
        "shift": float(abs((samples.mean(0) - mean) / std).max()),
        "width": float(abs(samples.std(0) / std - 1).max()),
        "error of ln Z": abs(posterior.log_evidence.value - float(evidence)),
        "its stated error": posterior.log_evidence.error,
        "seconds to fit": training,
        "seconds to sample": seconds,
    }


def limit(bench: Bench) -> list[Row]:
    return bench.rows("100 parameters, 20,000 simulations", _linear)
