"""Finding the angles that were not declared periodic.

A regression on an interval learns each side of an angle's bounds apart, and misjudges how a posterior is split between
them. A parameter whose range is one turn is taken for periodic if a Fourier series in it predicts the simulations
as well as a polynomial does, and they show no jump between its bounds.
"""

import math

import torch
from torch import Tensor

from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import finite_rows, thinned
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.selection.rule import LIKELY, is_better
from torchdelfi.stats.linalg import leading_axes
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import LeastSquares, with_constant

_MOST_ROWS, _MOST_AXES = 2000, 24  # simulations, and principal axes of their features, which bound the time
_MOST_HARMONICS = 6  # beyond which a series fits a jump nearly as well as a polynomial does
_ROWS_A_TERM = 3
_JUMP = 4.5  # standard errors, which chance reaches along one of the axes once in several thousand tests


def with_found_angles(parameters: Parameters, simulations: Simulations) -> tuple[Parameters, tuple[str, ...]]:
    """Return the parameters with those marked periodic that the simulations show to be, and a note for each."""
    prior = parameters.inferred
    places = ((prior.turns > 0) & (prior.periods == 0)).nonzero()[:, 0].tolist()
    if not places or len(rows := thinned(finite_rows(simulations.x).nonzero()[:, 0], _MOST_ROWS)) < 2:
        return parameters, ()
    some = simulations[rows]
    values = z_scores(some.x)
    values = z_scores(values @ leading_axes(values, _MOST_AXES)[1])
    names = [prior.names[place] for place in places if _is_periodic(prior, place, some, values)]
    if not names:
        return parameters, ()
    found = Parameters(
        Prior(parameters.whole, periodic=names), fixed=parameters.fixed, nuisances=parameters.nuisance_names
    )
    return found, tuple(f"The simulations are periodic in {name}, so it is treated as an angle." for name in names)


def _is_periodic(prior: Prior, place: int, rows: Simulations, values: Tensor) -> bool:
    """Test whether `values` (rows, any) are periodic in one parameter, whatever the others do to their amplitude."""
    turn = 2 * (rows.theta[:, place, None] - float(prior.low[place])) / float(prior.turns[place]) - 1
    others = with_constant(z_scores(torch.cat([rows.theta[:, :place], rows.theta[:, place + 1 :]], 1)))
    orders = torch.arange(1, 2 * _MOST_HARMONICS + 1, device=turn.device)
    chebyshev = (orders * turn.clamp(-1.0, 1.0).acos()).cos()
    phases = math.pi * orders[:_MOST_HARMONICS] * turn
    fourier = torch.stack([phases.cos(), phases.sin()], 2).flatten(1)

    def best_fit(terms: Tensor, counts: range) -> tuple[LeastSquares, Tensor]:
        designs = ((with_constant(terms[:, :count])[:, :, None] * others[:, None]).flatten(1) for count in counts)
        fits = [LeastSquares(design) for design in designs if _ROWS_A_TERM * design.shape[1] <= len(rows)]
        scored = ((fit, fit.left_out(values, rows.groups).square()) for fit in fits)
        return min(scored, key=lambda pair: float(pair[1].mean(0).log().sum()))

    if _ROWS_A_TERM * 3 * others.shape[1] > len(rows):
        return False
    series, periodic = best_fit(fourier, range(2, len(orders) + 1, 2))
    idle, polynomial = (best_fit(chebyshev, counts)[1] for counts in (range(1), range(1, len(orders) + 1)))
    idle, polynomial, periodic = (-(each / periodic.mean(0)).sum(1) / 2 for each in (idle, polynomial, periodic))
    if not is_better(periodic, idle, rows.groups) or is_better(polynomial, periodic, rows.groups, LIKELY):
        return False
    products = series.residuals(turn) * series.residuals(values)  # the score test of a sawtooth
    return bool((products.sum(0).abs() < _JUMP * products.norm(dim=0)).all())
