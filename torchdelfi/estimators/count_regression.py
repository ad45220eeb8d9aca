"""A generalised linear model (Nelder and Wedderburn 1972) of one count: binomial, with sparse polynomial log-odds.

A Poisson count is the limit of many trials. The polynomial leaves out the logarithm of their number, so in that limit
it is the logarithm of the rate.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdelfi.core import frozen
from torchdelfi.core.tensors import thinned
from torchdelfi.stats import polynomial
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.polynomial import Term

MANY_TRIALS = 1e9  # stands for a Poisson count; with more, rounding would show in the log-gamma function
_MOST_SELECTED = 4000  # the most rows on which the terms are selected
_ROWS_A_TERM = 15  # with fewer rows for each term, the fit's own error is no longer small beside the noise
_MOST_TERMS = 40  # a rate that needs more terms is left to a network
_COEFFICIENT_WIDTH = 30.0  # of a Gaussian prior, which only keeps them finite if no trial, or every trial, succeeds
_SCORING_STEPS, _SETTLED = 80, 0.01  # the most steps, and the expected gain in chi-square at which they stop
_POISSON_LEAD = 2.0  # nats, or two standard errors, by which a finite number of trials must do better
_TRIAL_FACTORS = [1 / (1 - step / 24) for step in range(24)]  # times the largest count; 4% steps in the variance


def log_mass(counts: Tensor, trials: Tensor, log_rates: Tensor) -> Tensor:
    """Return the binomial log probability of each count. The arguments broadcast.

    A count need not be whole, as the mean of many mocks is not. One below zero or above the trials is scored as the
    nearest possible count, less a penalty that grows with the distance.

    Args:
        counts: the observed counts.
        trials: the number of trials; `MANY_TRIALS` for a Poisson count.
        log_rates: the log-odds plus ln(trials), which is the log of the mean in the Poisson limit.
    """
    nearest, log_odds = counts.clamp_min(0).minimum(trials), log_rates - trials.log()
    ways = (trials + 1).lgamma() - (trials - nearest + 1).lgamma() - (nearest + 1).lgamma()
    return (
        ways + nearest * log_odds + trials * logsigmoid(-log_odds) - frozen.IMPOSSIBLE_COUNT * (counts - nearest).abs()
    )


def chances(trials: Tensor, log_rates: Tensor) -> Tensor:
    """Return the probability of success in one trial, for `trials` and `log_rates` as in `log_mass`."""
    return (log_rates - trials.log()).sigmoid()


@dataclass(frozen=True, eq=False)
class CountFit:
    """A binomial regression of one count on polynomial terms.

    Attributes:
        terms: the powers of the inputs in each term.
        trials: the number of trials, a scalar.
        coefficients: of shape (terms,).
        log_rates: the fitted value of the polynomial in each row, of shape (rows,).
        precision: the inverse covariance of the coefficients, of shape (terms, terms).
    """

    terms: list[Term]
    trials: Tensor
    coefficients: Tensor
    log_rates: Tensor
    precision: Tensor

    @classmethod
    def of(cls, x: Tensor, terms: list[Term], counts: Tensor, trials: Tensor, start: dict[Term, float]) -> "CountFit":
        """Fit the coefficients by Fisher scoring, under a wide Gaussian prior.

        Args:
            x: the scaled parameters, of shape (rows, inputs).
            terms, trials: as the attributes.
            counts: of shape (rows,).
            start: the initial coefficients of some terms. The others start at zero.
        """
        columns = polynomial.features(x, torch.tensor(terms, device=x.device))
        prior = identity(len(terms), x) / _COEFFICIENT_WIDTH**2

        def expansion(_: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            log_rates, pull = columns @ points[0], prior @ points[0]
            log_odds, (errors, variances) = log_rates - trials.log(), _errors(counts, trials, log_rates)
            value = counts @ log_odds + trials * logsigmoid(-log_odds).sum() - 0.5 * points[0] @ pull
            precision = torch.addmm(prior, columns.T * variances, columns)
            return value[None], (errors @ columns - pull)[None], precision[None]

        first = x.new_tensor([[start.get(term, 0.0) for term in terms]])
        found = maximise(expansion, first, _SCORING_STEPS, least_expected=_SETTLED)
        return cls(terms, trials, found.points[0], columns @ found.points[0], found.information[0])

    @property
    def by_term(self) -> dict[Term, float]:
        """Return the coefficients, keyed by their terms."""
        return dict(zip(self.terms, self.coefficients.tolist(), strict=True))


def _errors(counts: Tensor, trials: Tensor, log_rates: Tensor) -> tuple[Tensor, Tensor]:
    """Return the residual and the binomial variance of each count."""
    chance = chances(trials, log_rates)
    return counts - trials * chance, trials * chance * (1 - chance)


def fit_count(x: Tensor, parameters: int, counts: Tensor) -> CountFit:
    """Select the terms and fit the regression of one count: Poisson, or binomial if the counts are underdispersed.

    Args:
        x: the scaled parameters, of shape (rows, inputs).
        parameters: the number of parameters. Any further inputs are the sines of angles.
        counts: of shape (rows,).
    """
    some_x, some = thinned(x, _MOST_SELECTED), thinned(counts, _MOST_SELECTED)
    fit = _select_terms(some_x, parameters, some, counts.new_tensor(MANY_TRIALS))
    if (trials := _estimate_trials(fit, some, counts.max())) < MANY_TRIALS:
        fit = _select_terms(some_x, parameters, some, trials)
        trials = _estimate_trials(fit, some, counts.max())
    return CountFit.of(x, fit.terms, counts, trials, fit.by_term)


def _estimate_trials(fit: CountFit, counts: Tensor, largest: Tensor) -> Tensor:
    """Estimate the number of trials by maximum likelihood on a grid from the `largest` count up, at the fitted means.

    Return `MANY_TRIALS` unless a finite number is clearly better.
    """
    means, fewest = fit.trials * chances(fit.trials, fit.log_rates), largest.clamp_min(1.0)
    finite = (fewest * counts.new_tensor(_TRIAL_FACTORS)).round().unique()
    trials = torch.cat([finite, counts.new_tensor([MANY_TRIALS])])[:, None]
    log_odds = (means / trials).clamp(1e-300, 1 - 0.5 / len(counts)).logit()
    scores = log_mass(counts, trials, log_odds + trials.log()).sum(1)
    scores[-1] += _POISSON_LEAD
    return trials[scores.argmax(), 0]


def _select_terms(x: Tensor, parameters: int, counts: Tensor, trials: Tensor) -> CountFit:
    """Fit by forward selection of the terms.

    Add the term with the best score test, and its divisors, while it gains a chi-square of 2 ln(candidates + 4).
    """
    constant, most = (0,) * x.shape[1], min(_MOST_TERMS, len(x) // _ROWS_A_TERM)
    fit = CountFit.of(x, [constant], counts, trials, {constant: math.log((float(counts.sum()) + 0.5) / len(x))})
    while candidates := polynomial.candidates_around(set(fit.terms), parameters):
        columns = polynomial.features(x, torch.tensor([*fit.terms, *candidates], device=x.device))
        own, others = columns.tensor_split([len(fit.terms)], 1)
        errors, variances = _errors(counts, trials, fit.log_rates)
        others = others - own @ torch.linalg.solve(fit.precision, (own.T * variances) @ others)
        # Where the mean is tiny, one stray count would pass for a trend. The empirical variance guards against that.
        spread = torch.maximum(variances @ others.square(), errors.square() @ others.square())
        gains = (errors @ others).square() / (spread + _COEFFICIENT_WIDTH**-2)
        terms = polynomial.with_divisors([*fit.terms, candidates[int(gains.argmax())]], most)
        if gains.max() < 2 * math.log(len(candidates) + 4) or len(terms) == len(fit.terms):
            break
        fit = CountFit.of(x, sorted(terms), counts, trials, fit.by_term)
    return fit
