"""Checks for mistakes in the simulations themselves. Each function returns the text of warnings."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdelfi.checks.reach import Reach
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.estimators.continuation import Extrapolation
from torchdelfi.estimators.cover import COVERED
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.rates import Rates
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.moments import quantile, spread, z_scores
from torchdelfi.stats.regression import quadratic_features, regress

_MOST_ROWS = 4000  # give a share or a correlation to under 2%
_SIGNIFICANT = 4.0  # standard errors; the rows were fitted, so chance alone gives up to about 3
_RANK_DRAWS = 15  # from the likelihood, among which a simulation is ranked
# The smallest correlation between consecutive simulations that is reported; a misfit that all rows of one round have
# gives less.
_SHARED = 0.25
_ROWS_A_PAIR = 3  # rows for each pair of parameters, without which a fit of their products would be mostly noise
_NEARLY_ALL = 0.95  # the share of a suite that may lie outside the prior; it may well be wider, but not twenty times
NO_DEPENDENCE = (
    "The summaries show no clear dependence on any parameter, so the posterior is close to the prior. Check that each "
    "row of data belongs to its row of theta, and that the compressor keeps what matters."
)
_FEWEST_OF_A_VALUE = 10  # simulations, which place the mean of a category to a third of the noise
_NOISELESS = 1e-6  # noise below this share of a summary's spread counts as none
_NEARLY_ALWAYS = 0.9  # the share of the rows that must lack noise, as counts have none where their rate is zero


def mismatches(theta: Tensor, prior: Prior) -> tuple[list[str], list[str]]:
    """Compare the parameters (simulations, parameters) of a pre-run suite with the prior.

    Returns:
        Warnings, and notes of what matters only if a posterior reaches beyond the suite.

    Raises:
        InputError: if a parameter has the same value in all simulations.
    """
    draws, (low, high) = prior.sample((_MOST_ROWS,), seed=0).to(theta), theta.aminmax(dim=0)
    if (low == high).any():
        raise InputError(f"{prior.names[int((low == high).nonzero()[0])]} has one value in all simulations; fix it")
    unused = ((theta < prior.low.to(theta)) | (theta > prior.high.to(theta))).double().mean(0).tolist()
    doubts = [
        f"{share:.0%} of the simulations lie outside the prior of {name}. Check its units and its column."
        for name, share in zip(prior.names, unused, strict=True)
        if share > _NEARLY_ALL
    ]
    beyond = float(Reach.of(theta, prior).beyond(draws).double().mean())
    note = (
        f"{beyond:.0%} of the prior lies beyond the simulations. The likelihood goes on in a straight line there, so a "
        "second mode would be missed, and a posterior that reaches there gets a warning."
    )
    return doubts, [note] * (beyond > 1 - COVERED + 2 * len(prior) / len(theta))  # the last is what chance leaves


def unseen_values(theta: Tensor, prior: Prior) -> Iterator[str]:
    """Yield a warning for each categorical parameter with a value that hardly any simulation (rows, parameters) has."""
    for place, values in prior.categories:
        counts = (theta[:, place, None] == values.to(theta)).sum(0)
        if counts.min() < _FEWEST_OF_A_VALUE:
            value = float(values[int(counts.argmin())])
            yield (
                f"Only {int(counts.min())} simulation(s) have {prior.names[place]} = {value:g}, so its probability is "
                "not to be trusted. Simulate under a more even prior, and give yours to posterior()."
            )


def flaws(training: Simulations, likelihood: Likelihood, marked: int) -> Iterator[str]:
    """Yield warnings of failure codes, of summaries that ignore the parameters, and of simulations without noise.

    `marked` is the number of simulations that gave a failure code, such as -999.
    """
    if marked:
        yield f"{marked:,} simulations repeat one value exactly, which is taken as a stand-in for failure."
    random, successful = (
        Random(0, training.theta.device),
        (training.successful & leaders(training.groups)).nonzero()[:, 0],
    )
    rows = training[successful[random.permutation(len(successful))[:_MOST_ROWS]]]
    matched, other = (likelihood.log_prob(rows.x, theta, rows.context) for theta in (rows.theta, rows.theta.roll(1, 0)))
    gain = (matched - other).nan_to_num(0.0).clamp(-2.0, 2.0)
    if gain.mean() <= _SIGNIFICANT * gain.std() / math.sqrt(len(rows)):
        yield NO_DEPENDENCE
    first, second, own = *(likelihood.sample(rows.theta, random, rows.context) for _ in range(2)), rows.x
    scale = torch.minimum(spread(own), quantile((own - own.roll(1, 0)).abs(), 0.5))
    if (quantile((first - second).abs(), _NEARLY_ALWAYS) < _NOISELESS * scale).all():
        yield (
            "The simulations show no noise, so the posterior is far too narrow if the observation has any. "
            "A seed that is the same in every simulation has this effect."
        )


def shared_noise(training: Simulations, likelihood: Likelihood) -> list[str]:
    """Return a warning if consecutive simulations have correlated noise, as those of one batch may have.

    The statistic is the lag-one autocorrelation of their ranks among draws from the likelihood. A misfit can put all of
    a round's simulations on one side too. So those beyond the region of the fit do not count, and any trend with the
    parameters is regressed out of the rest.
    """
    counted = training.successful
    if isinstance(likelihood.density, Extrapolation | Rates) and likelihood.density.region is not None:
        counted &= likelihood.density.region.radii(training.theta) <= 1
    rows, random = training[counted.nonzero()[:_MOST_ROWS, 0]], Random(0, training.theta.device)
    draws = torch.stack([likelihood.sample(rows.theta, random, rows.context) for _ in range(_RANK_DRAWS)])
    terms = quadratic_features(z_scores(rows.theta), len(rows) > _ROWS_A_PAIR * (rows.theta.shape[1] + 1) ** 2)
    ranks = z_scores(regress(terms, (rows.x - draws).sign().mean(0))[1])  # a tie, as of counts, is in the middle
    correlation = float((ranks[1:] * ranks[:-1]).mean(0).max())
    if correlation < max(_SHARED, _SIGNIFICANT / math.sqrt(len(rows))):
        return []
    return [
        f"Consecutive simulations share their noise (correlation {correlation:.2f}), so the posterior is too narrow or "
        "misplaced. A batched simulator must draw new noise for each row of theta."
    ]


def failure_warnings(failures: int, simulations: int, first_traceback: str | None) -> list[str]:
    """Return a warning of how many simulations failed, with the first traceback; empty if none did."""
    if not failures:
        return []
    cause = f"The first:\n{first_traceback}" if first_traceback else "They gave NaN, infinity or a stand-in."
    return [
        f"{failures:,} of {simulations:,} simulations failed. The posterior and the evidence allow for that by taking "
        f"the observation as a success, which is wrong if a bug is the cause. {cause}"
    ]
