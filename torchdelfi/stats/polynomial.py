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

_DEGREE = 10  # the highest total degree, beyond which a network does better
_MOST_CANDIDATES = 600  # candidate terms in one pass: enough for all quadratic terms of 33 parameters
_PASSES = 6  # passes of selection, each of which may raise the degree by two
_SLICES = {"cpu": 2500, "cuda": 100_000}  # rows: few enough for a processor's cache, or enough to keep a GPU busy
_ROWS_A_TERM = 4  # the fewest rows for each term, at which the fit's own error variance is a quarter of the noise's
_MOST_PICKS = 200  # terms that forward selection may pick for one output
_FIRST_SHARE = 0.6  # the fraction of its penalty that a term must gain to be picked; pruning then requires all of it


def _slice_size(x: Tensor) -> int:
    """Return the number of rows whose terms are held at once."""
    return _SLICES[x.device.type]


def features(x: Tensor, exponents: Tensor) -> Tensor:
    """Return the design matrix (rows, terms) of products of Legendre polynomials.

    Args:
        x: of shape (rows, inputs). It is clamped to [-1, 1] in all but the linear terms, so extrapolation is linear.
        exponents: the degree of each input in each term, of shape (terms, inputs).
    """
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
    """The polynomial terms that were selected for each output.

    Attributes:
        exponents: the degree of each input in each term, of shape (terms, inputs).
        used: a mask of the terms that each output uses, of shape (outputs, terms).
    """

    exponents: Tensor
    used: Tensor


def linear_terms(x: Tensor) -> Tensor:
    """Return the exponents of the constant and the linear terms of `x`, of shape (1 + inputs, inputs)."""
    return torch.eye(1 + x.shape[1], dtype=torch.long, device=x.device)[:, 1:]


def select(x: Tensor, parameters: int, targets: Tensor, groups: Tensor, weights: Tensor | None = None) -> Selection:
    """Choose each output's terms by forward selection, in passes that extend the candidates around the chosen terms.

    A chosen term brings all its divisors (strong heredity), so that the fit does not depend on where x is centred.

    An output accepts the terms of a later pass only if they lower its mean absolute leave-one-out error. Otherwise,
    where the noise has heavy tails or a few rows lie far out, a term chosen by chance could bring dozens of divisors.

    Args:
        x: of shape (rows, inputs), scaled to about [-1, 1].
        parameters: the number of parameters. Further inputs are the sines of periodic ones. They have degree one at
            most, as their squares would be collinear with those of the cosines.
        targets: of shape (rows, outputs).
        groups: the group label of each row.
        weights: factors (rows,) for the rows of the design matrix. The targets must already be multiplied by them.
    """
    x, targets, groups, size = thinned(x), thinned(targets), thinned(groups), x.shape[1]
    weights, zero = None if weights is None else thinned(weights), (0,) * size
    terms = [zero, *_quadratic_terms(size, parameters)][:_MOST_CANDIDATES]
    chosen, errors, seen = [set[Term]() for _ in targets.T], targets.clone(), set[Term]()
    for _ in range(_PASSES):
        picks = _select_columns(
            _unit_columns(x, torch.tensor(terms, device=x.device), weights), targets, errors, groups
        )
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
    """Return the candidate terms for the next pass of selection, simplest first.

    Args:
        chosen: the terms so far, which are not returned. Raising one exponent by one, or a positive one by two, gives a
            candidate.
        parameters: as in `select`.
        earlier: further candidates. By default, all linear and quadratic terms.
    """
    size = len(next(iter(chosen)))
    grown = {_raise_exponents(t, *[i] * by) for t in chosen for i in range(size) for by in (1, 2) if by == 1 or t[i]}
    others = (
        t for t in grown.union(earlier or _quadratic_terms(size, parameters)) - chosen if _is_allowed(t, parameters)
    )
    return sorted(others, key=lambda t: (size - t.count(0), sum(t), t))[:_MOST_CANDIDATES]


def _quadratic_terms(size: int, parameters: int) -> list[Term]:
    """Return the allowed linear and quadratic terms of `size` inputs, without the constant."""
    inputs = [*((i,) for i in range(size)), *((i, i) for i in range(size)), *combinations(range(size), 2)]
    return [term for some in inputs if _is_allowed(term := _raise_exponents((0,) * size, *some), parameters)]


def _is_allowed(term: Term, parameters: int) -> bool:
    """Test whether a term is within the highest degree, and at most linear in each sine."""
    return sum(term) <= _DEGREE and max(term[parameters:], default=0) < 2


def _selection(chosen: list[set[Term]], x: Tensor) -> Selection:
    """Build a `Selection` from each output's terms. The constant is listed even if no output uses it."""
    terms = sorted({(0,) * x.shape[1]}.union(*chosen))
    used = [[term in of_the_output for term in terms] for of_the_output in chosen]
    return Selection(torch.tensor(terms, device=x.device), torch.tensor(used, device=x.device))


def _raise_exponents(term: Term, *inputs: int) -> Term:
    """Return a term with its exponent raised by one for each entry of `inputs`."""
    powers = list(term)
    for i in inputs:
        powers[i] += 1
    return tuple(powers)


def with_divisors(terms: list[Term], most: int) -> set[Term]:
    """Return the terms with all their divisors, skipping any term that would bring the total above `most`."""
    kept: set[Term] = set()
    for term in terms:
        more = kept.union(product(*(range(power + 1) for power in term)))
        kept = more if len(more) <= most else kept
    return kept


def _unit_columns(x: Tensor, exponents: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the design matrix, with its rows multiplied by any `weights` and its columns scaled to unit norm."""
    columns = x.new_empty(len(exponents), len(x)).T
    for rows, points in zip(columns.split(_slice_size(x)), x.split(_slice_size(x)), strict=True):
        rows.copy_(features(points, exponents))
    columns = columns if weights is None else columns.mul_(weights[:, None])
    return columns.div_(columns.norm(dim=0).clamp_min(1e-100))


def _select_columns(columns: Tensor, targets: Tensor, residuals: Tensor, groups: Tensor) -> list[list[int]]:
    """Return the indices of the columns that forward selection and then backward elimination keep for each output.

    All outputs are selected at once, on the Gram matrix of `columns`, which have unit norm. A term must gain a
    chi-square of 2 ln(candidates), the risk inflation criterion of Foster and George (1994). It must gain more where
    `residuals` show that it rests on noisy rows, or on rows that share their noise.
    """
    rows, size = columns.shape
    gram, projected = columns.T @ columns, targets.T @ columns
    squares = residuals.square() + 1e-300
    if group_count(groups) < rows:
        variances = torch.stack([sums(residual[:, None] * columns, groups).square().sum(0) for residual in residuals.T])
    else:
        slices = zip(squares.split(_slice_size(columns)), columns.split(_slice_size(columns)), strict=True)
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
        _eliminate_backward(picked, gram, projected[output], cost[output] * noises[output] / (rows - len(picked)))
        for output, picked in enumerate(picks)
    ]


def _eliminate_backward(picked: list[int], gram: Tensor, projected: Tensor, cost: Tensor) -> list[int]:
    """Return the columns that survive backward elimination, which drops the worst while it gains less than its cost.

    It uses NumPy, which is quicker than torch for so few numbers.
    """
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
    """The least-squares fit of each output on its own polynomial terms, computed a slice of the rows at a time.

    Args:
        x: of shape (rows, inputs).
        selection: the terms of each output.
        targets: of shape (rows, outputs).
        weights: factors (rows,) for the rows of the design matrix. The targets must already be multiplied by them.

    Attributes:
        coefficients: of shape (terms, outputs), with zero for a term that an output does not use.
        residuals: of shape (rows, outputs).
    """

    def __init__(self, x: Tensor, selection: Selection, targets: Tensor, weights: Tensor | None = None) -> None:
        self._x, self._selection, self._weights = x, selection, weights
        self._size = _slice_size(x)
        self._only_slice = features(x, selection.exponents) if len(x) <= self._size else None
        gram = sum(columns.T @ columns for columns, _ in self._slices(targets))
        assert isinstance(gram, Tensor)
        gram = gram + torch.diag(1e-13 * gram.diagonal() + 1e-100)
        self._inverses = [torch.linalg.inv(gram[used][:, used]) for used in selection.used]
        self.coefficients, self.residuals = x.new_zeros(selection.used.shape[::-1]), targets.clone()
        for _ in range(2):  # iterative refinement: the second pass removes the rounding error of the first
            step = self._solved(
                torch.stack([columns.T @ rows for columns, rows in self._slices(self.residuals)]).sum(0)
            )
            self.coefficients += step
            for columns, rows in self._slices(self.residuals):
                rows -= columns @ step

    def leverage(self) -> Tensor:
        """Return the diagonal of each output's hat matrix, capped at 0.99, of shape (rows, outputs)."""
        leverage = torch.zeros_like(self.residuals)
        for columns, rows in self._slices(leverage):
            for output, (used, spread) in enumerate(zip(self._selection.used, self._inverses, strict=True)):
                own = columns[:, used]
                rows[:, output] = ((own @ spread) * own).sum(1).clamp(0.0, 0.99)
        return leverage

    def _slices(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each slice of the weighted design matrix, with a view of the same rows of `values`."""
        for start in range(0, len(values), self._size):
            rows = slice(start, start + self._size)
            terms = features(self._x[rows], self._selection.exponents) if self._only_slice is None else self._only_slice
            yield terms if self._weights is None else terms * self._weights[rows, None], values[rows]

    def _solved(self, projected: Tensor) -> Tensor:
        """Solve each output's normal equations for right-hand sides of shape (..., terms, outputs)."""
        solved = torch.zeros_like(projected)
        for output, (used, spread) in enumerate(zip(self._selection.used, self._inverses, strict=True)):
            solved[..., used, output] = projected[..., used, output] @ spread
        return solved

    def errors(self, residuals: Tensor, groups: Tensor, draws: int, random: Random) -> Tensor:
        """Draw from the sampling error of the coefficients by the wild cluster bootstrap, with Gaussian multipliers.

        Args:
            residuals: of shape (rows, outputs).
            groups: the group label of each row. The rows of a group share one multiplier.
            draws: the number of bootstrap replicates.
            random: draws the multipliers.

        Returns:
            The errors, of shape (draws, terms, outputs).
        """
        projected = self.coefficients.new_zeros(draws, *self.coefficients.shape)
        places = numbered(groups)
        signs = random.normal(draws, int(places.max()) + 1, 1).float()
        for (columns, rows), sliced_places in zip(self._slices(residuals), places.split(self._size), strict=True):
            for total, of_groups in zip(projected, signs, strict=True):
                total += columns.T @ (of_groups[sliced_places] * rows)
        return self._solved(projected)
