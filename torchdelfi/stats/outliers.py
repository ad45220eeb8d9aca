"""Detection of simulations that failed silently: gross outliers, and sentinel values."""

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.tensors import finite_rows, in_chunks, thinned
from torchdelfi.stats.moments import quantile, z_scores

_FAR = 40.0  # the outlier threshold, in upper quartiles of the absolute deviation: about 46 sigma of a Gaussian
_MOST_SAMPLED = 4000  # rows that are used for that quartile, which they give to a few percent
_NEIGHBOURS = 12  # nearest rows in parameter space; enough that a few outliers cannot move their median
_COMMON = 0.02  # the share of the rows that is too large for one of them to have swayed a fit
_REPEATS = 5  # more repeats of one continuous value than this do not occur by chance in single precision


def outlying_rows(theta: Tensor, values: Tensor) -> Tensor:
    """Return a mask of the rows that are gross outliers in some column, both globally and locally.

    A row's deviation from the median must far exceed the typical one of all rows, and also that of the rows with the
    nearest parameters. The second condition spares a region of the prior in which the output is simply large.

    Args:
        theta: of shape (rows, parameters).
        values: of shape (rows, columns).
    """
    if not values.shape[1]:
        return torch.zeros_like(theta[:, 0], dtype=torch.bool)
    sample = values[:: 1 + len(values) // _MOST_SAMPLED]
    centre = sample.median(0).values
    scale = quantile((sample - centre).abs(), 0.75)
    limit = torch.where(scale > 0, _FAR * scale, torch.inf)
    is_far = in_chunks(lambda rows: ((rows - centre).abs() > limit).any(1), values)
    x = z_scores(theta)

    def confirmed(suspects: Tensor) -> Tensor:
        near = torch.cdist(x[suspects], x).topk(min(_NEIGHBOURS, len(x)), largest=False).indices
        local = (values[near] - centre).abs().median(1).values
        return ((values[suspects] - centre).abs() > torch.maximum(limit, _FAR * local)).any(1)

    if is_far.any():
        suspects = is_far.nonzero()[:, 0]
        is_far[suspects] = in_chunks(confirmed, suspects, size=64)
    return is_far


def repeated_rows(rows: Tensor) -> Tensor:
    """Return a mask of the finite rows of a matrix that are equal to many others."""
    weights = torch.arange(2, 2 + rows.shape[1], dtype=rows.dtype, device=rows.device).sqrt().sin()
    _, places, counts = (rows @ weights).float().nan_to_num().unique(return_inverse=True, return_counts=True)
    return finite_rows(rows) & (counts[places] > max(_REPEATS, _COMMON * len(rows)))


def marked_rows(rows: Tensor, observed: Tensor | None) -> Tensor:
    """Return a mask of the rows that hold a sentinel for failure, such as -999.

    A sentinel is one value that repeats in an otherwise continuous column. It must lie far from the other values, or
    fill the whole row. Values are compared in single precision, as compression rounds equal rows differently.

    Args:
        rows: of shape (rows, columns).
        observed: the observation, of shape (columns,), if there is one. A value that it has is never a sentinel.
    """
    sample = thinned(rows, 1000)
    sample = sample[finite_rows(sample)].float()
    marked = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
    if len(sample) <= _REPEATS or not rows.shape[1]:
        return marked
    ordered = np.sort(sample.numpy(force=True), 0)
    if not (ordered[_REPEATS:] == ordered[:-_REPEATS]).any():
        return marked
    commonest = sample.mode(0).values
    counts, rest = (sample == commonest).sum(0), sample.where(sample != commonest, torch.nan)
    distinct = (rest.sort(0).values.diff(dim=0) > 0).sum(0)
    repeats_alone = (counts > _REPEATS) & (distinct > (0.5 * (len(sample) - counts)).clamp_min(_REPEATS))
    if not repeats_alone.any():
        return marked
    repeats_alone &= counts > _REPEATS * (rest == rest.mode(0).values).sum(0)
    if observed is not None:
        repeats_alone &= observed.float() != commonest
    low, high = rest.nanquantile(rest.new_tensor([0.0, 1.0]), 0)
    far = repeats_alone & ((commonest < 2 * low - high) | (commonest > 2 * high - low))
    marked = (rows[:, far].float() == commonest[far]).any(1)
    if (repeats_alone | (counts == len(sample))).all() and (rest.frac().nansum(0) != 0).any():
        is_whole = (sample == commonest).all(1)  # a value that often stands alone too is a clipped measurement
        if rows.shape[1] > 1 and 2 * is_whole.sum() > (sample == commonest)[:, repeats_alone].any(1).sum():
            marked |= (rows.float() == commonest).all(1)
    return marked
