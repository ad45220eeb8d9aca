"""Tests of whether a Markov chain has settled, and the search for its burn-in."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchdelfi.chains.chain import Chain
from torchdelfi.core.display import figure
from torchdelfi.core.errors import InputError

_BATCHES = 20  # of a chain; the later ten give the error of a mean, whatever its autocorrelation
_EARLY_BATCHES = (1, 2, 6)  # a burn-in may be brief, or take a third of the chain
_ALARM = 1e-3  # the chance of a false one
_LEAST_SHIFT, _LEAST_WIDENING = 0.1, 0.05  # in sigma, and as a share: less would not show in a posterior
_CUTS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2)  # the shares that are tried, before half
_MARGIN = 2  # times the first share that passes, as the test misses the faint end of a burn-in
_HALF = 0.5
_SORTED = 0.6  # a rank correlation of distance with step, which a chain that has settled does not reach
_LENIENCE = 3.0  # towards the second half, before a refusal: a short ensemble that has settled wanders by less


@dataclass(frozen=True)
class Drift:
    """How one parameter, over all of a chain, differs from the chain's second half."""

    name: str
    shift: float  # in sigma
    width: float  # as a ratio

    def __str__(self) -> str:
        return (
            f"over all of it, {self.name} is {figure(self.width, 2)} times as wide as in its second half, and lies "
            f"{figure(abs(self.shift), 1)} sigma away"
        )


def drift_of(chain: Chain, lenience: float = 1.0) -> Drift | None:
    """Return the largest drift that is both significant and large enough to change a prior, if there is one.

    Each parameter and its square are averaged in batches of steps. The early batches are compared with the late ones
    (Geweke 1992), and a line through all of them is tested for a slope. `lenience` scales the size that counts.
    """
    if chain.steps is None or chain.is_sorted:
        return None
    weights = chain.weights if chain.is_markov and chain.weights is not None else np.ones(len(chain.samples))
    batch = (_BATCHES * chain.steps[:, 0] / chain.steps[:, 1]).astype(int)
    totals, late = np.bincount(batch, weights, _BATCHES), batch >= _BATCHES // 2
    if not (totals[_BATCHES // 2 :] > 0).all():
        return None
    with np.errstate(all="ignore"):  # a column that is constant or has NaN shows no drift
        values = _unwrapped(chain, weights * late)
        values = values - np.average(values[late], 0, weights[late])
        z = values / np.sqrt(np.average(values[late] ** 2, 0, weights[late]))
        sums = np.stack([np.bincount(batch, weights * column, _BATCHES) for column in np.hstack([z, z**2]).T], 1)
        p_values = np.vstack([_early_against_late(sums, totals), _slope(sums, totals)])
        shift, square = np.split(sums.sum(0) / totals.sum(), 2)
        width = np.sqrt(np.maximum(square - shift**2, 0))
    is_significant = (p_values < _ALARM / p_values.size).reshape(-1, len(shift)).any(0)
    drifts = is_significant & (np.maximum(np.abs(shift) / _LEAST_SHIFT, np.abs(width - 1) / _LEAST_WIDENING) > lenience)
    if not drifts.any():
        return None
    worst = int(np.argmax(np.where(drifts, np.abs(shift) + np.abs(width - 1), 0)))
    return Drift(chain.names[worst] if chain.names else f"column {worst + 1}", shift[worst], width[worst])


def _early_against_late(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return p-values with a row for each length of the start, from the weighted sums and weights of the batches."""
    late = sums[_BATCHES // 2 :] / totals[_BATCHES // 2 :, None]
    t = [
        (sums[:count].sum(0) / totals[:count].sum() - late.mean(0)) / np.sqrt(1 / count + 1 / len(late))
        for count in _EARLY_BATCHES
    ] / late.std(0, ddof=1)
    return 2 * stats.t.sf(np.abs(t), len(late) - 1)


def _slope(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the p-value of each column's slope. A steady trend inflates the errors of Geweke's test, and passes it."""
    places = np.flatnonzero(totals)
    means, places = sums[places] / totals[places, None], places - places.mean()
    slopes = places @ means / (places @ places)
    residuals = means - means.mean(0) - np.outer(places, slopes)
    # The batches of a short chain are correlated, which makes them count for fewer.
    memory = np.maximum((residuals[1:] * residuals[:-1]).sum(0) / np.square(residuals).sum(0), 0)
    errors = residuals.std(0, ddof=2) * np.sqrt((1 + memory) / (1 - memory) / (places @ places))
    return 2 * stats.t.sf(np.abs(slopes) / errors, len(places) - 2)


def _unwrapped(chain: Chain, weights: np.ndarray) -> np.ndarray:
    """Return the samples with each periodic parameter as its angle from the circular mean."""
    values = chain.samples.copy()
    for name in chain.periodic:
        place, (low, high) = (chain.names or ()).index(name), np.array(chain.bounds[name], float)
        turns = np.exp(2j * np.pi * values[:, place] / (high - low))
        values[:, place] = np.angle(turns * np.conj(weights @ turns))
    return values


def _closes_in(chain: Chain) -> bool:
    """Whether the distance from the mean follows the order of the rows, as where they are sorted by likelihood.

    With many parameters, that changes the width of each too little to show as drift.
    """
    assert chain.steps is not None
    values = _unwrapped(chain, np.ones(len(chain.samples)))
    values = values[:, np.isfinite(values).all(0) & (np.ptp(values, axis=0) > 0)]
    if not values.size:
        return False
    distances = np.square(np.linalg.qr(values - values.mean(0))[0]).sum(1)  # Mahalanobis's, up to a factor
    return bool(abs(stats.spearmanr(chain.steps[:, 0], distances).statistic) > _SORTED)


def settled(chain: Chain, remedy: str) -> Chain:
    """Cut the burn-in that the samples show, which may be up to half of each chain.

    Raises:
        InputError: with the `remedy`, if the second half of a Markov chain drifts too.
    """
    if (drift := drift_of(chain)) is None:
        return chain
    if drift_of(half := chain.without_burn_in(_HALF), _LENIENCE) is None and not _closes_in(half):
        share = next((cut for cut in _CUTS if drift_of(chain.without_burn_in(cut)) is None), _HALF)
        return chain.without_burn_in(min(_MARGIN * share, _HALF))
    if not chain.is_markov:  # the rows of nested or adaptive importance sampling drift by design
        return chain
    raise InputError(
        f"the samples from {chain.kind} drift: {drift}; and that half drifts too. They may be a chain that has not "
        f"settled, or samples in some sorted order. {remedy}"
    )


def drift_warnings(chain: Chain) -> list[str]:
    """Return a warning if a Markov chain drifts, as one may whose burn-in the user has stated."""
    drift = drift_of(chain) if chain.is_markov else None
    if drift is None:
        return []
    return [f"The chain behind the prior drifts: {drift}. Cut more of its start with burn_in, or run it for longer."]
