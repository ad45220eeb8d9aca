"""Which features to keep: those whose score tells most about the parameters of held-out simulations."""

import math
from collections.abc import Sequence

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
_WIDE = 30  # a group of more features that tells nothing alone is not tried beside others
_PRIOR_SHARE = 0.1  # after rounds, the weight of what the summaries tell across the prior, unless the region is small
_SMALL_REGION = 0.03  # of the prior; guards, and not the choice of features, then tell distant parameters apart
_DRAFT_GAIN = 0.1  # nats; a round that is aimed with so much less loses nothing of note


class Contest:
    """Some successful simulations, to which any set of pieces can be fitted."""

    def __init__(
        self,
        theta: Tensor,
        rows: Tensor,
        judged: Tensor,
        groups: Tensor,
        matched: list[Tensor],
        share_of_prior: float = 1.0,
    ) -> None:
        """`judged` marks the rows where the summaries matter most, whose region holds a `share_of_prior`.

        Each set of `matched` rows shared a seed.
        """
        self.is_narrow = share_of_prior < _SMALL_REGION
        self.theta, self.rows, self.judged, self.groups, self._matched = theta, rows, judged, groups, matched
        self.points = standard_coordinates(theta)
        self.smooth = smooth_basis(self.points)
        self.tried = slice(None, None, math.ceil(len(theta) / _MOST_TRIED))
        self._values: dict[Piece, Tensor] = {}
        self._summaries: dict[tuple[Piece, ...], Tensor] = {}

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

    def summaries(self, pieces: Sequence[Piece]) -> Tensor:
        """The summaries of the tried rows, each from a fit that did not see it."""
        if (ordered := in_order(pieces)) not in self._summaries:
            trial = self.simulations(ordered, self.tried)
            self._summaries[ordered] = linear_score(trial, TRIAL_FOLDS, trial=True).summaries
        return self._summaries[ordered]

    def worth(self, pieces: Sequence[Piece]) -> float:
        summaries = self.summaries(pieces)
        points, judged, groups = (rows[self.tried] for rows in (self.points, self.judged, self.groups))
        near = information(points[judged], summaries[judged], groups[judged])
        if self.is_narrow or judged.all():
            return near
        return near + _PRIOR_SHARE * (information(points, summaries, groups) - near)

    def _promise(self, kept: Sequence[Piece], piece: Piece) -> float:
        """What a piece's summaries add to those of others. That takes no fit, but misses noise that it would cancel."""
        points, judged, groups = (rows[self.tried] for rows in (self.points, self.judged, self.groups))
        return gain(points[judged], self.summaries(kept)[judged], self.summaries([piece])[judged], groups[judged])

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

    def winners(self, worths: dict[Piece, float], draft: bool = False) -> tuple[Piece, ...]:
        """Add the pieces from the best down while they gain, and then drop any that later ones have made needless.

        A `draft` tries only those that promise much, and drops none.
        """
        first, *others = sorted(worths, key=worths.__getitem__, reverse=True)
        kept, record, needed = [first], worths[first], max(_LEAST_GAIN, false_gain(self.points))
        for piece in others:
            is_idle = worths[piece] < _LEAST_GAIN and piece.group.width > _WIDE
            if is_idle or (draft and self._promise(kept, piece) < _DRAFT_GAIN):
                continue
            if (worth := self.worth([*kept, piece])) > record + needed:
                kept, record = [*kept, piece], worth
        for piece in kept[:-1] if len(kept) > 2 and not draft else ():
            rest = [other for other in kept if other is not piece]
            if (worth := self.worth(rest)) >= record:
                kept, record = rest, worth
        return in_order(kept)
