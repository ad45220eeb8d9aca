"""Which likelihood to give summaries that are counts, or that take few values: rates, a network, or neither."""

import torch
from torch import Tensor

from torchdelfi.core import networks
from torchdelfi.core.purpose import Purpose
from torchdelfi.core.region import Ellipsoid
from torchdelfi.core.seeding import Random
from torchdelfi.estimators.counts import Levels, fit_counts
from torchdelfi.estimators.cover import partial_cover
from torchdelfi.estimators.likelihood import Training
from torchdelfi.estimators.protocol import Fit
from torchdelfi.estimators.rates import Rates, are_counts, fit_rates
from torchdelfi.estimators.trend import Inputs
from torchdelfi.priors.prior import Prior

# In radii of the region around a posterior. A rate is smooth in its logarithm far beyond that, and the slope of a low
# one shows only over a wide range.
_REACHES = 3.0, 2.0, 1.0


class Discrete:
    """Fits to some successful simulations, whose summaries have not been spread over their `steps`."""

    def __init__(self, successful: Training, steps: Tensor, prior: Prior, random: Random) -> None:
        self._rows, self._steps, self._prior, self._random = successful, steps, prior, random

    def best(self, inputs: Inputs, smooth: Tensor, region: Ellipsoid | None, purpose: Purpose) -> Fit | None:
        """The one that predicts left-out simulations best; None if that is a trend with the `smooth` log-likelihoods.

        Rates that describe the noise need not face the trend, and are good enough for a draft.
        """
        rows, fit, record = self._rows, None, smooth
        compared = torch.ones_like(smooth, dtype=torch.bool)
        if found := self._rates(region):
            rates, compared = found
            fit, near = Fit(rates, rates.words).near_the_posterior(int(compared.sum()), len(rows)), rows[compared]
            record = rates.log_prob(near.summary, near.theta) - rates.coefficients[0].count_nonzero() / len(near)
        if (fit and purpose is Purpose.DRAFT) or (levels := Levels.of(rows.summary, self._steps)) is None:
            return fit
        network, heldout = fit_counts(rows, levels, inputs, self._random)
        return network if networks.gains(heldout[compared], record, rows.groups[compared], 0.0) else fit

    def _rates(self, region: Ellipsoid | None) -> tuple[Rates, Tensor] | None:
        """Of the most simulations around a region that they describe, with a mask of those."""
        theta = self._rows.theta
        if not are_counts(self._rows):
            return None
        for scaled in map(region.scaled, _REACHES) if region else [None]:
            inside = scaled.radii(theta) <= 1 if scaled else torch.ones_like(theta[:, 0], dtype=torch.bool)
            if rates := fit_rates(self._rows[inside], self._prior, self._random):
                edge = scaled or partial_cover(theta, self._prior)
                return rates.within(edge, theta) if edge else rates, inside
        return None
