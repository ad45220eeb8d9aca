"""Which features to keep: those whose score tells most about the parameters of held-out simulations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdelfi.compression.design import Simulations
from torchdelfi.compression.information import false_gain, gain, information
from torchdelfi.compression.kernel import Basis, smooth_basis, standard_coordinates
from torchdelfi.compression.learned_score import linear_score
from torchdelfi.compression.pieces import Piece, in_order
from torchdelfi.features.by_part import Group

TRIAL_FOLDS = 3  # few, as a contest takes dozens of fits
_MOST_TRIED = 1500  # simulations on which a choice is made; more would rarely change it
_LEAST_GAIN = 0.015  # nats, about the noise in a comparison of two sets of features
# A piece may also help by cancelling the noise of others, which only a trial of them all shows. That is slow beyond
# so many features, where it must first be seen to tell something new by itself.
_WIDE = 100
_FEW_VALUES = 30  # of the data's own are always tried, as they may well record the noise of the rest
_PRIOR_SHARE = 0.1  # after rounds, the weight of what the summaries tell across the prior


class _Trial(NamedTuple):
    worth: float
    summaries: Tensor  # of the rows that were tried, each from a fit that did not see it


class Contest:
    """Some successful simulations, to which any set of pieces can be fitted."""

    def __init__(self, theta: Tensor, rows: Tensor, judged: Tensor, groups: Tensor, matched: list[Tensor]) -> None:
        """`judged` marks the rows where the summaries matter most. Each set of `matched` rows shared a seed."""
        self.theta, self.rows, self.judged, self.groups, self._matched = theta, rows, judged, groups, matched
        self.points = standard_coordinates(theta)
        self.smooth = smooth_basis(self.points)
        self.tried = slice(None, None, math.ceil(len(theta) / _MOST_TRIED))
        self._values: dict[Piece, Tensor] = {}
        self._trials: dict[tuple[Piece, ...], _Trial] = {}

    def simulations(
        self, pieces: Sequence[Piece], rows: slice = slice(None), basis: Basis | None = None
    ) -> Simulations:
        for piece in pieces:
            if piece not in self._values:
                self._values[piece] = piece(self.rows, fitted=True)
        features = torch.cat([self._values[piece][rows] for piece in pieces], 1)
        groups = [torch.cat([piece(group) for piece in pieces], 1) for group in self._matched]
        moves = torch.cat([group - group.mean(0) for group in groups]) if groups else None
        points, functions = self.points[rows], (basis or self.smooth).values[rows]
        return Simulations(
            points, functions, features, self.judged[rows], torch.ones_like(points[:, 0]), self.groups[rows], moves
        ).weighted()

    def worth(self, pieces: Sequence[Piece]) -> float:
        return self._trial(pieces).worth

    def _trial(self, pieces: Sequence[Piece]) -> _Trial:
        if (ordered := in_order(pieces)) not in self._trials:
            self._trials[ordered] = self._tried_out(ordered)
        return self._trials[ordered]

    def _tried_out(self, pieces: Sequence[Piece]) -> _Trial:
        trial = self.simulations(pieces, self.tried)
        summaries = linear_score(trial, TRIAL_FOLDS, trial=True).summaries
        near = information(trial.points[trial.judged], summaries[trial.judged], trial.groups[trial.judged])
        return _Trial(near + _PRIOR_SHARE * (information(trial.points, summaries, trial.groups) - near), summaries)

    def _may_help(self, piece: Piece, kept: Sequence[Piece]) -> bool:
        is_few = piece.group.is_values and piece.group.width <= _FEW_VALUES
        if is_few or sum(self._values[each].shape[1] for each in (piece, *kept)) <= _WIDE:
            return True
        judged = self.judged[self.tried]
        old, new = (self._trial(pieces).summaries[judged] for pieces in (kept, [piece]))
        return gain(self.points[self.tried][judged], old, new, self.groups[self.tried][judged]) > _LEAST_GAIN

    def entrants(self, groups: Sequence[Group]) -> tuple[dict[Piece, float], list[Piece]]:
        """What each piece is worth alone, and those of them that are the data's values in their best form."""
        worths, values = {}, []
        for piece in map(Piece, groups):
            if not (piece(self.rows) != piece(self.rows[:1])).any():
                continue
            options = {form: self.worth([form]) for form in (piece, *piece.variants(self.rows, self.theta))}
            best = max(options, key=lambda form: options[form] - _LEAST_GAIN * len(form.transforms))
            worths[best] = options[best]
            worths |= {level: self.worth([level]) for level in best.noise_levels(self.rows, self.theta)}
            values += [best] * piece.group.is_values
        return worths, values

    def winners(self, worths: dict[Piece, float]) -> tuple[Piece, ...]:
        """Add the pieces from the best down while they gain, and then drop any that later ones have made needless."""
        first, *others = sorted(worths, key=worths.__getitem__, reverse=True)
        kept, record = [first], worths[first]
        needed = max(_LEAST_GAIN, false_gain(self.points))
        for piece in others:
            if self._may_help(piece, kept) and (worth := self.worth([*kept, piece])) > record + needed:
                kept, record = [*kept, piece], worth
        for piece in kept[:-1] if len(kept) > 2 else ():
            rest = [other for other in kept if other is not piece]
            if (worth := self.worth(rest)) >= record:
                kept, record = rest, worth
        return in_order(kept)
