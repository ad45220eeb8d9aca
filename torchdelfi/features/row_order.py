"""Tests of whether the order of a table's rows carries information, from the first few simulations."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchdelfi.features.one_point import normal_scores

_ORDERED = 4.0  # the significance, in standard errors, at which the order of the rows is taken to matter
_MOST_ROWS = 4000  # of each table, which are examined
# Each table's own smooth trend is a polynomial in each covariate, of at most this degree and with so many rows for
# each term. A catalogue's Gaussian cells resolve about as much.
_DEGREE, _ROWS_A_TERM = 4, 8


def shows_order(tables: np.ndarray) -> bool:
    """Test whether a row of `tables` (simulations, rows, columns) correlates with the next, or across them."""
    scores = normal_scores(np.swapaxes(tables[:, :_MOST_ROWS], 1, 2))
    scores = scores - scores.mean(2, keepdims=True)
    # The values of a column sum to zero, which gives neighbours a slight negative correlation.
    neighbours = scores[..., 1:] * scores[..., :-1] + np.square(scores).mean(2, keepdims=True) / (scores.shape[2] - 1)
    return _is_significant(neighbours) or _is_significant(scores[1:] * scores[:-1])


def neighbours_correlate(values: Sequence[np.ndarray], covariates: Sequence[np.ndarray]) -> bool:
    """Test whether neighbouring rows are correlated, beyond a smooth trend with the covariates in each table.

    It is the test of Durbin and Watson (1950), on normal scores.

    Args:
        values, covariates: for each simulation, a table of shape (rows, any).
    """

    def products(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        y, x = normal_scores(y[:_MOST_ROWS].T), normal_scores(x[:_MOST_ROWS].T)
        degree = min(_DEGREE, y.shape[1] // (_ROWS_A_TERM * len(x)))
        terms = np.vstack([np.ones_like(y[:1]), *(x**power for power in range(1, degree + 1))])
        basis, sizes, _ = np.linalg.svd(terms.T, full_matrices=False)
        basis = basis[:, sizes > 1e-9 * sizes[0]]
        errors = y - y @ basis @ basis.T
        variance = np.square(errors).sum(1, keepdims=True) / (len(basis) - basis.shape[1])
        return errors[:, 1:] * errors[:, :-1] + variance * (basis[1:] * basis[:-1]).sum(1)

    return _is_significant(products(y, x) for y, x in zip(values, covariates, strict=True) if len(y) >= _ROWS_A_TERM)


def are_events(tables: Sequence[np.ndarray], time: int) -> bool:
    """Test whether tables that are sorted by the column `time` are more than independent objects that were sorted.

    The gaps between sorted independent values are nearly independent exponential variables (Pyke 1965). So one gap's
    share of two successive ones is uniform, and neither the gaps nor the other columns correlate with their neighbours.
    """
    tables = [table[:_MOST_ROWS] for table in tables if len(table) > _ROWS_A_TERM]
    if not tables:  # too short to tell, and an order that is ignored would lose more than one that is needless
        return True
    steps, rng = np.concatenate([np.diff(table[:, time]) for table in tables]), np.random.default_rng(0)
    rounding = steps[steps > 0].min(initial=np.inf) if (steps == 0).any() and steps.any() else 0.0
    gaps = [np.diff(np.sort(table[:, time] + rounding * rng.random(len(table)))) for table in tables]
    shares = (own[:-1:2] / np.maximum(own[:-1:2] + own[1::2], 1e-300) for own in gaps)
    values = [np.column_stack([own, np.delete(table[1:], time, 1)]) for own, table in zip(gaps, tables, strict=True)]
    is_uneven = _is_significant(np.square(own[None] - 0.5) - 1 / 12 for own in shares)
    return is_uneven or neighbours_correlate(values, [table[1:, [time]] for table in tables])


def _is_significant(terms: Iterable[np.ndarray]) -> bool:
    """Test whether the terms (columns, rows) of each simulation have a mean other than zero, in some column.

    The mean may be the same in every simulation, or change its sign with the parameters.
    """
    z = np.array([each.sum(1) / np.sqrt(np.square(each).sum(1) + 1e-12) for each in terms])
    limit = _ORDERED * max(1, len(z)) ** 0.5
    return bool((np.abs(z.sum(0)) > limit).any() or (np.square(z).sum(0) > len(z) + 2 * limit).any())
