"""Forward stepwise regression (Efroymson 1960) of many outputs at once, on a Gram matrix."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

DETERMINED = 1e-9  # a unit column with a smaller residual sum of squares is collinear with others


def stepwise(
    gram: Tensor, overlap: Tensor, total: Tensor, price: Tensor, most: int, needed: Callable[..., Tensor]
) -> tuple[Tensor, Tensor]:
    """Select regressors for each output, adding the column with the best ratio of gain to price while it is enough.

    The gain of a column is the reduction that it brings in the residual sum of squares.

    Args:
        gram: the inner products of the candidate columns, which have norm one or zero, of shape (columns, columns).
        overlap: their inner products with the outputs, of shape (outputs, columns).
        total: each output's sum of squares, of shape (outputs,).
        price: the relative penalty of each column, of shape (outputs, columns); infinite where it is no candidate.
        most: the largest number of steps.
        needed: returns the ratio of gain to price that must be exceeded. It takes the step, the indices of the outputs
            that are still selecting, their residual sums of squares, and the gains of their best columns.

    Returns:
        Each output's columns in the order of selection, padded with -1, of shape (outputs, steps); and its residual sum
            of squares, of shape (outputs,).
    """
    left, chosen = total.clone(), torch.full((len(total), most), -1, device=gram.device)
    # For the outputs that still choose, `overlap` and `length` are those of the columns given the ones chosen so far.
    active, length = torch.arange(len(total), device=gram.device), gram.diagonal().expand_as(overlap)
    basis = gram.new_zeros(len(total), 0, len(gram))
    for step in range(most):
        gains = overlap.square() / torch.nn.functional.threshold(length, DETERMINED, math.inf)
        worth, best = (gains / price).max(1, keepdim=True)
        going = (worth[:, 0] > needed(step, active, left[active], gains.gather(1, best)[:, 0])).nonzero()[:, 0]
        if not len(going):
            return chosen[:, :step], left
        active, best, overlap, length, price, basis = (
            values.index_select(0, going) for values in (active, best, overlap, length, price, basis)
        )
        norm = length.gather(1, best).sqrt()
        shared = torch.bmm(basis.take_along_dim(best[:, None], 2).mT, basis)[:, 0]
        direction, amount = (gram[best[:, 0]] - shared) / norm, overlap.gather(1, best) / norm
        left[active] -= amount[:, 0].square()
        chosen[active, step] = best[:, 0]
        overlap.addcmul_(amount, direction, value=-1)
        length.addcmul_(direction, direction, value=-1)
        basis = torch.cat([basis, direction[:, None]], 1)
    return chosen, left
