"""Sparse polynomial chaos regression (Blatman and Sudret 2010), with the terms of each output chosen separately."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.groups import group_count, numbered, sums
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import thinned
from torchdelfi.stats.linalg import inverse
from torchdelfi.stats.stepwise import stepwise

Term = tuple[int, ...]  # the exponent of each input

_DEGREE = 10  # beyond which a network does better
_MOST_CANDIDATES = 600  # in one pass: all quadratic terms of 33 parameters
_PASSES = 6  # each may raise the degree by two
_SLICE = 2500  # rows whose terms are held at once; so few that they stay in the processor's cache
_ROWS_A_TERM = 4  # with fewer, the fit's own error would be a quarter of the noise
_MOST_PICKS = 200  # for one output
_FIRST_SHARE = 0.6  # of its cost that a term must gain to be picked; pruning then asks for all of it


def features(x: Tensor, exponents: Tensor) -> Tensor:
    """Products of Legendre polynomials, of shape (rows, terms). Beyond [-1, 1] only linear terms go on."""
    inside = x.T.clamp(-1.0, 1.0)
    powers = [torch.ones_like(inside), inside]
    for k in range(1, int(exponents.max())):
        powers.append(((2 * k + 1) * inside * powers[k] - k * powers[k - 1]) / (k + 1))
    table = torch.cat([*powers, x.T])
    degrees, inputs = exponents.topk(max(1, int((exponents > 0).sum(1).max())), dim=1)
    degrees = torch.where((exponents.sum(1, keepdim=True) == 1) & (degrees == 1), len(powers), degrees)
    places = degrees * x.shape[1] + inputs
    columns = table.index_select(0, places[:, 0])
    for place in places.T[1:]:
        columns *= table.index_select(0, place)
    return columns.T


@dataclass(frozen=True, eq=False)
class Selection:
    exponents: Tensor  # (terms, inputs)
    used: Tensor  # (outputs, terms)


def linear_terms(x: Tensor) -> Tensor:
    """The exponents of a constant, and of each input."""
    return torch.eye(1 + x.shape[1], dtype=torch.long, device=x.device)[:, 1:]


def select(x: Tensor, parameters: int, targets: Tensor, groups: Tensor, weights: Tensor | None = None) -> Selection:
    """Choose terms by forward selection, growing the candidates around those that were chosen.

    A chosen term brings all its divisors, so that the fit does not depend on where x is centred. Inputs beyond
    the `parameters` are sines, whose squares would repeat those of their cosines.

    An output takes a pass's terms only if they predict left-out rows better, by the mean absolute error. Where the
    noise has heavy tails, or a few rows lie far out, a term may be chosen by chance, and bring dozens of divisors.

    Any `weights` multiply the rows of the terms. The targets must have been multiplied by them.
    """
    x, targets, groups, size = thinned(x), thinned(targets), thinned(groups), x.shape[1]
    weights, zero = None if weights is None else thinned(weights), (0,) * size
    terms = [zero, *_quadratic_terms(size, parameters)][:_MOST_CANDIDATES]
    chosen, errors, seen = [set[Term]() for _ in targets.T], targets.clone(), set[Term]()
    for _ in range(_PASSES):
        picks = _forward(_unit_columns(x, torch.tensor(terms, device=x.device), weights), targets, errors, groups)
        tried = [with_divisors([terms[j] for j in row], len(x) // _ROWS_A_TERM) for row in picks]
        changed = [output for output, of_the_output in enumerate(tried) if of_the_output != chosen[output]]
        if not changed:
            break
        fit = PolynomialFit(x, _selection([tried[output] for output in changed], x), targets[:, changed], weights)
        for output, heldout in zip(changed, (fit.residuals / (1 - fit.leverage())).T, strict=True):
            if not seen or heldout.abs().mean() < errors[:, output].abs().mean():
                chosen[output], errors[:, output] = tried[output], heldout
        union = {zero}.union(*chosen)
        if union <= seen:
            break
        seen |= union
        terms = [*sorted(union), *candidates_around(union, parameters, terms)][:_MOST_CANDIDATES]
    return _selection(chosen, x)


def candidates_around(chosen: set[Term], parameters: int, earlier: Sequence[Term] = ()) -> list[Term]:
    """Terms that raise a `chosen` one, and the `earlier` candidates or else the quadratic ones; the simplest first."""
    size = len(next(iter(chosen)))
    grown = {_raised(t, *[i] * by) for t in chosen for i in range(size) for by in (1, 2) if by == 1 or t[i]}
    others = (
        t for t in grown.union(earlier or _quadratic_terms(size, parameters)) - chosen if _is_allowed(t, parameters)
    )
    return sorted(others, key=lambda t: (size - t.count(0), sum(t), t))[:_MOST_CANDIDATES]


def _quadratic_terms(size: int, parameters: int) -> list[Term]:
    """With the linear ones, and without the constant."""
    inputs = [*((i,) for i in range(size)), *((i, i) for i in range(size)), *combinations(range(size), 2)]
    return [term for some in inputs if _is_allowed(term := _raised((0,) * size, *some), parameters)]


def _is_allowed(term: Term, parameters: int) -> bool:
    return sum(term) <= _DEGREE and max(term[parameters:], default=0) < 2


def _selection(chosen: list[set[Term]], x: Tensor) -> Selection:
    """From each output's terms. The constant is listed even if none uses it."""
    terms = sorted({(0,) * x.shape[1]}.union(*chosen))
    used = [[term in of_the_output for term in terms] for of_the_output in chosen]
    return Selection(torch.tensor(terms, device=x.device), torch.tensor(used, device=x.device))


def _raised(term: Term, *inputs: int) -> Term:
    powers = list(term)
    for i in inputs:
        powers[i] += 1
    return tuple(powers)


def with_divisors(terms: list[Term], most: int) -> set[Term]:
    """Skips those that would bring the number above `most`."""
    kept: set[Term] = set()
    for term in terms:
        more = kept.union(product(*(range(power + 1) for power in term)))
        kept = more if len(more) <= most else kept
    return kept


def _unit_columns(x: Tensor, exponents: Tensor, weights: Tensor | None = None) -> Tensor:
    """The features, each scaled to length one."""
    columns = x.new_empty(len(exponents), len(x)).T
    for rows, points in zip(columns.split(_SLICE), x.split(_SLICE), strict=True):
        rows.copy_(features(points, exponents))
    columns = columns if weights is None else columns.mul_(weights[:, None])
    return columns.div_(columns.norm(dim=0).clamp_min(1e-100))


def _forward(columns: Tensor, targets: Tensor, residuals: Tensor, groups: Tensor) -> list[list[int]]:
    """Greedy selection for all outputs at once, on the Gram matrix of unit `columns`, and then pruning.

    A term must gain a chi-square of 2 ln(candidates), the risk inflation criterion of Foster and George (1994). It must
    gain more where `residuals` show that it rests on noisy rows, or on rows that share their noise.
    """
    rows, size = columns.shape
    gram, projected = columns.T @ columns, targets.T @ columns
    squares = residuals.square() + 1e-300
    if group_count(groups) < rows:
        variances = torch.stack([sums(residual[:, None] * columns, groups).square().sum(0) for residual in residuals.T])
    else:
        slices = zip(squares.split(_SLICE), columns.split(_SLICE), strict=True)
        variances = torch.stack([weights.T @ values.square() for weights, values in slices]).sum(0)
    cost = 2 * math.log(size + 4) * (variances / squares.mean(0)[:, None]).clamp_min(1.0)
    total = targets.square().sum(0)
    floor = 1e-13 * total + 1e-20

    def needed(step: int, active: Tensor, left: Tensor, gain: Tensor) -> Tensor:
        return _FIRST_SHARE * torch.maximum(left - gain, floor[active]) / (rows - step - 1)

    chosen, unexplained = stepwise(gram, projected, total, cost, min(size, rows // _ROWS_A_TERM, _MOST_PICKS), needed)
    picks = [[column for column in row if column >= 0] for row in chosen.tolist()]
    noises = torch.maximum(unexplained, floor).tolist()
    return [
        _pruned(picked, gram, projected[output], cost[output] * noises[output] / (rows - len(picked)))
        for output, picked in enumerate(picks)
    ]


def _pruned(picked: list[int], gram: Tensor, projected: Tensor, cost: Tensor) -> list[int]:
    """Drop the least useful term while it explains less than its cost. NumPy is the quicker for so few numbers."""
    if not picked:
        return picked
    spread, projections, costs = (
        values.numpy(force=True) for values in (inverse(gram[picked][:, picked]), projected[picked], cost[picked])
    )
    left = np.arange(len(picked))
    while len(left):
        worth = np.square(spread @ projections[left]) / spread.diagonal() / costs[left]
        if worth[least := worth.argmin()] > 1:
            break
        others = np.arange(len(left)) != least
        spread = (spread - np.outer(spread[least], spread[least]) / spread[least, least])[others][:, others]
        left = left[others]
    return [picked[place] for place in left]


class PolynomialFit:
    """Each output fitted on its own terms, a slice of the rows at a time.

    `coefficients` has shape (terms, outputs), and `residuals` and the leverage have shape (rows, outputs).
    """

    def __init__(self, x: Tensor, selection: Selection, targets: Tensor, weights: Tensor | None = None) -> None:
        self._x, self._selection, self._weights = x, selection, weights
        self._only_slice = features(x, selection.exponents) if len(x) <= _SLICE else None
        gram = sum(columns.T @ columns for columns, _ in self._slices(targets))
        assert isinstance(gram, Tensor)
        gram = gram + torch.diag(1e-13 * gram.diagonal() + 1e-100)
        self._inverses = [torch.linalg.inv(gram[used][:, used]) for used in selection.used]
        self.coefficients, self.residuals = x.new_zeros(selection.used.shape[::-1]), targets.clone()
        for _ in range(2):  # the second pass removes the rounding of the first
            step = self._solved(
                torch.stack([columns.T @ rows for columns, rows in self._slices(self.residuals)]).sum(0)
            )
            self.coefficients += step
            for columns, rows in self._slices(self.residuals):
                rows -= columns @ step

    def leverage(self) -> Tensor:
        leverage = torch.zeros_like(self.residuals)
        for columns, rows in self._slices(leverage):
            for output, (used, spread) in enumerate(zip(self._selection.used, self._inverses, strict=True)):
                own = columns[:, used]
                rows[:, output] = ((own @ spread) * own).sum(1).clamp(0.0, 0.99)
        return leverage

    def _slices(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(0, len(values), _SLICE):
            rows = slice(start, start + _SLICE)
            terms = features(self._x[rows], self._selection.exponents) if self._only_slice is None else self._only_slice
            yield terms if self._weights is None else terms * self._weights[rows, None], values[rows]

    def _solved(self, projected: Tensor) -> Tensor:
        """From the terms' products with some targets, of shape (..., terms, outputs), to their coefficients."""
        solved = torch.zeros_like(projected)
        for output, (used, spread) in enumerate(zip(self._selection.used, self._inverses, strict=True)):
            solved[..., used, output] = projected[..., used, output] @ spread
        return solved

    def errors(self, residuals: Tensor, groups: Tensor, draws: int, random: Random) -> Tensor:
        """Draws of the coefficients' error, by the wild bootstrap."""
        projected = self.coefficients.new_zeros(draws, *self.coefficients.shape)
        places = numbered(groups)
        signs = random.normal(draws, int(places.max()) + 1, 1).float()
        for (columns, rows), sliced_places in zip(self._slices(residuals), places.split(_SLICE), strict=True):
            for total, of_groups in zip(projected, signs, strict=True):
                total += columns.T @ (of_groups[sliced_places] * rows)
        return self._solved(projected)
