"""Comparing priors, and putting them together by the names of their parameters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.state import alike
from torchdelfi.priors.prior import Prior, has_names, side_by_side

PROBES = 32  # points at which two priors are compared
DENSITY_TOLERANCE = 1e-3  # of the logarithm: SciPy integrates the mass of a truncated Gaussian by Monte Carlo


def same_support(first: Prior, second: Prior) -> bool:
    return first.names == second.names and alike(*([prior.low.atan(), prior.high.atan()] for prior in (first, second)))


def agree(first: Prior, second: Prior) -> bool:
    """Whether two are the same distribution over the same names, however they were written."""
    if sorted(first.names) != sorted(second.names) or not same_support(first, second := second.ordered(first.names)):
        return False
    points = first.sample((PROBES,), seed=0)
    return torch.allclose(first.log_prob(points), second.log_prob(points), 0.0, DENSITY_TOLERANCE)


def named(prior: Any, names: Sequence[str]) -> Prior:
    """A user's prior for some of `names`; or, if it has none of its own, for all in their order."""
    named = Prior(prior) if has_names(prior) else Prior(prior, names)
    for name in named.names:
        if name not in names:
            raise unknown("parameter", name, names)
    return named


def within(new: Prior, trained: Prior) -> Prior:
    """Return a new prior within the bounds of the one in training. Tails are cut off, and any more is refused."""
    shared = [name for name in trained.names if name in new.names]
    ours, theirs = new.index(shared), trained.index(shared)
    slack = 1e-6 * (trained.high - trained.low)[theirs].nan_to_num(posinf=0.0)

    def beyond(prior: Prior) -> Tensor:
        return (prior.low[ours] < trained.low[theirs] - slack) | (prior.high[ours] > trained.high[theirs] + slack)

    if beyond(new).any():
        low, high = new.low.clone(), new.high.clone()
        low[ours], high[ours] = trained.low[theirs], trained.high[theirs]
        new = new.without_tails(low, high)
    if (wider := beyond(new)).any():
        name, at = shared[place := int(wider.nonzero()[0])], theirs[place]
        raise InputError(
            f"the new prior of {name} reaches beyond the one in training; bound it to "
            f"[{trained.low[at]:g}, {trained.high[at]:g}]"
        )
    for name in shared:
        old, own = trained.discrete.get(name), new.discrete.get(name)
        if old is not None and (own is None or not old.allows(own.values).all()):
            raise InputError(f"the new prior of {name} must be discrete, with values among {old}")
    return new


def united(priors: Sequence[Prior], given: Any = None) -> Prior:
    """One prior over all their parameters, in which each counts once. What is `given` replaces theirs.

    Their constraints all stay, as no likelihood is known beyond its own.
    """
    formulas = list(dict.fromkeys(formula for prior in priors for formula in prior.constraints))
    priors = [prior.unconstrained() for prior in priors]
    names = list(dict.fromkeys(name for prior in priors for name in prior.names))
    pieces = [] if given is None else [reduce(within, priors, named(given, names))]
    replaced = set(pieces[0].names) if pieces else set()
    for prior in priors:
        for piece in prior.independent_parts():
            if replaced & set(piece.names) and not replaced >= set(piece.names):
                raise InputError(f"a prior ties {', '.join(piece.names)} together, so a new one must have them all")
            twins = [other for other in pieces[given is not None :] if set(other.names) & set(piece.names)]
            if twins and not agree(twins[0], piece):
                clash = ", ".join(name for name in piece.names if name in twins[0].names)
                raise InputError(f"the priors of {clash} differ; give the one to use as `prior`")
            pieces += [piece] * (not twins and not replaced >= set(piece.names))
    whole = side_by_side(pieces).ordered(names)
    labels = {name: label for prior in (*reversed(priors), whole) for name, label in prior.labels.items()}
    periodic = [name for prior in priors for name in prior.periodic if _same_range(whole, prior, name)]
    return Prior(
        whole,
        labels=labels,
        periodic=periodic,
        constraints=[text for text in formulas if text not in whole.constraints],
    )


def _same_range(first: Prior, second: Prior, name: str) -> bool:
    return alike(*([prior.low[prior.index([name])], prior.high[prior.index([name])]] for prior in (first, second)))
