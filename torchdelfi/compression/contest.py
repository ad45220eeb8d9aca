"""Which features to keep: those whose score tells most about the parameters of held-out simulations."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchdelfi.compression.design import Simulations
from torchdelfi.compression.information import false_gain, gain, information
from torchdelfi.compression.kernel import Basis, smooth_basis, standard_coordinates
from torchdelfi.compression.learned_score import Scope, linear_score
from torchdelfi.compression.pieces import Piece, in_order
from torchdelfi.core.tensors import quantile
from torchdelfi.features.by_part import Group

TRIAL_FOLDS = 3  # few, as a contest takes dozens of fits
_MOST_TRIED = 1500  # simulations on which a choice is made; more would rarely change it
_LEAST_GAIN = 0.015  # nats, about the noise in a comparison of two sets of features
_WIDE = 100  # features; a trial of more is slow, and is made only for a piece that promises a gain
_FEW = 30  # features; with more, the noise in their coefficients would hide any gain
_PRIOR_SHARE = 0.1  # after rounds, the weight of what the summaries tell across the prior, unless the region is small
_SMALL_REGION = 0.03  # of the prior; guards, and not the choice of features, then tell distant parameters apart
_HASTY_GAIN = 0.1  # nats; a round that is aimed with so much less loses nothing of note
_MISFITTED = 0.8  # the mean weight of the distant simulations, below which a score may do better without them
_STUCK = 0.5  # a feature with one value in more than this share of the near simulations hides its noise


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
        self._weights: dict[tuple[Piece, ...], Tensor] = {}
        self._may_drop: dict[tuple[Piece, ...], bool] = {}
        self._trials: dict[tuple[tuple[Piece, ...], Scope], Tensor] = {}

    def simulations(
        self, pieces: Sequence[Piece], rows: slice = slice(None), basis: Basis | None = None
    ) -> Simulations:
        return self._unweighted(pieces, rows, basis or self.smooth).weighted()

    def _unweighted(self, pieces: Sequence[Piece], rows: slice, basis: Basis) -> Simulations:
        features = torch.cat([self._features(piece)[rows] for piece in pieces], 1)
        groups = [torch.cat([piece(group) for piece in pieces], 1) for group in self._matched]
        moves = torch.cat([group - group.mean(0) for group in groups]) if groups else None
        points, functions = self.points[rows], basis.values[rows]
        return Simulations(
            points, functions, features, self.judged[rows], torch.ones_like(points[:, 0]), self.groups[rows], moves
        )

    def _features(self, piece: Piece) -> Tensor:
        if piece not in self._values:
            self._values[piece] = piece(self.rows, fitted=True)
        return self._values[piece]

    def tried_simulations(self, pieces: tuple[Piece, ...]) -> Simulations:
        """Only their weights are kept, as the features of all trials together would be large."""
        simulations = self._unweighted(pieces, self.tried, self.smooth)
        if pieces not in self._weights:
            self._weights[pieces] = simulations.weighted().weights
        return replace(simulations, weights=self._weights[pieces])

    def may_drop_the_distant(self, pieces: tuple[Piece, ...]) -> bool:
        """Whether the mean misfits them, and the near ones show every feature's noise, as counts of zero would not."""
        if pieces not in self._may_drop:
            trial = self.tried_simulations(pieces)
            self._may_drop[pieces] = bool(trial.weights[~trial.judged].mean() < _MISFITTED) and not _hides_noise(trial)
        return self._may_drop[pieces]

    def trial(self, pieces: tuple[Piece, ...], scope: Scope = Scope.NEAR) -> Tensor:
        """The linear summaries of the tried rows, each from a fit that did not see it."""
        if (pieces, scope) not in self._trials:
            simulations = self.tried_simulations(pieces)
            with torch.inference_mode():  # the quicker for small tensors
                self._trials[pieces, scope] = linear_score(simulations, TRIAL_FOLDS, trial=True, scope=scope).summaries
        return self._trials[pieces, scope]

    def among(self, mask: Tensor, *summaries: Tensor) -> tuple[Tensor, ...]:
        """The points, some summaries of the tried rows, and the groups, of those that a `mask` of all rows marks."""
        rows = mask[self.tried]
        return tuple(values[rows] for values in (self.points[self.tried], *summaries, self.groups[self.tried]))

    def _summaries(self, pieces: Sequence[Piece]) -> Tensor:
        """In a small region, a mean that misfits the distant simulations would favour pieces that make up for that."""
        ordered = in_order(pieces)
        is_alone = self.is_narrow and self.may_drop_the_distant(ordered)
        return self.trial(ordered, Scope.NEAR_ALONE if is_alone else Scope.NEAR)

    def worth(self, pieces: Sequence[Piece]) -> float:
        summaries = self._summaries(pieces)
        near = information(*self.among(self.judged, summaries))
        if self.is_narrow or self.judged.all():
            return near
        return near + _PRIOR_SHARE * (information(*self.among(torch.ones_like(self.judged), summaries)) - near)

    def _promise(self, kept: Sequence[Piece], piece: Piece) -> float:
        """What a piece adds to the summaries of others, without a joint fit.

        Its summaries miss noise that it would cancel, as a calibration does, so a narrow one also offers its features.
        """
        features = self._features(piece)[self.tried]
        extras = [self._summaries([piece])] + ([features] if features.shape[1] <= _FEW else [])
        return max(gain(*self.among(self.judged, self._summaries(kept), extra)) for extra in extras)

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

    def winners(self, worths: dict[Piece, float], hasty: bool = False) -> tuple[Piece, ...]:
        """Add the pieces from the best down while they gain, and then drop any that later ones have made needless.

        If `hasty`, try only those that promise much, and drop none.
        """
        first, *others = sorted(worths, key=worths.__getitem__, reverse=True)
        kept, record, needed = [first], worths[first], max(_LEAST_GAIN, false_gain(self.points))
        for piece in others:
            is_wide = sum(self._features(part).shape[1] for part in (*kept, piece)) > _WIDE
            if (hasty or is_wide) and self._promise(kept, piece) < (_HASTY_GAIN if hasty else _LEAST_GAIN):
                continue
            if (worth := self.worth([*kept, piece])) > record + needed:
                kept, record = [*kept, piece], worth
        for piece in kept[:-1] if len(kept) > 2 and not hasty else ():
            rest = [other for other in kept if other is not piece]
            if (worth := self.worth(rest)) >= record:
                kept, record = rest, worth
        return in_order(kept)


def _hides_noise(simulations: Simulations) -> bool:
    """Whether some feature that varies is stuck at one value among the judged ones."""
    features, near = simulations.features, simulations.features[simulations.judged]
    is_stuck = (near == quantile(near, 0.5)).double().mean(0) > _STUCK
    return bool((is_stuck & (features.amax(0) > features.amin(0))).any())
