"""The default compressor: the score of a learned mean and covariance, on the features that earn their place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.contest import Contest
from torchdelfi.compression.information import robust_precision
from torchdelfi.compression.neural import neural_summaries
from torchdelfi.compression.pieces import Piece, Pieces, described, in_order
from torchdelfi.compression.rivals import Rivals, Score
from torchdelfi.compression.score_fit import ScoreFit
from torchdelfi.compression.screening import telling_columns
from torchdelfi.core.groups import group_count, leaders, numbered
from torchdelfi.core.purpose import Purpose
from torchdelfi.core.region import last_round
from torchdelfi.core.seeding import Random
from torchdelfi.features.by_part import Group
from torchdelfi.features.transforms import Picked

SHORT = 10  # an estimator copes with this many values, or twice the parameters, so such data stay as they are
_SCREENING_LOSS = 0.5  # nats that statistics may add, as they also read the scatter of the telling values themselves
_GROWTH = 2.5  # of the number of simulations, after which features are chosen anew: in the third of equal rounds
_REACH = 1.5  # in radii of the last round: the simulations that count as near the posterior
_ROWS_A_PARAMETER = 12  # fewer near the posterior cannot judge summaries, so all simulations do
_NETWORK_FEWEST, _NETWORK_WIDEST = 2000, 1000  # simulations and features for which a network is worth a trial
_NETWORK_GAIN = 0.25  # nats, to be worth half of the simulations


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of a contest, which later rounds may keep."""

    kept: tuple[Piece, ...]
    values: tuple[Piece, ...]  # the data's own, in their best form
    simulations: int
    is_local: bool  # whether it was judged near a posterior
    is_draft: bool
    best_fits: Score | None = None  # if they have beaten one linear score

    def refitted(self, contest: Contest, draft: bool) -> "Selection | None":
        """None if it is time to choose anew."""
        if len(contest.theta) >= _GROWTH * self.simulations or not (draft or (self.is_local and not self.is_draft)):
            return None
        chosen = self.kept, self.values, self.best_fits.pieces if self.best_fits else ()
        pieces = {old: old.refitted(contest.rows, contest.theta) for old in set(chain(*chosen))}
        again = {old: piece for old, piece in pieces.items() if piece is not None}
        if len(again) < len(pieces):
            return None
        kept, values, iterated = (tuple(map(again.__getitem__, some)) for some in chosen)
        best_fits = self.best_fits and replace(self.best_fits, pieces=iterated).extended(contest.points)
        return replace(self, kept=kept, values=values, best_fits=best_fits)


@dataclass(frozen=True, eq=False)
class Learned:
    compressor: Compressor
    unseen: Tensor  # the indices of the rows that an estimator may use
    summaries: Tensor  # of those rows, each from a fit that did not see it
    selection: Selection | None = None


@dataclass(frozen=True, eq=False)
class Lesson:
    """Sound simulations to learn from, and how."""

    theta: Tensor
    rows: Tensor
    rounds: Tensor
    groups: Tensor
    matched: list[Tensor]  # further rows, in sets that each shared a seed
    purpose: Purpose
    earlier: Selection | None


def learn(kind: str, lesson: Lesson, columns: Sequence[Group], random: Random) -> Learned:
    """`kind` is "auto", "linear" or "neural". `columns` describes those of the rows."""
    theta, groups, draft = lesson.theta, lesson.groups, lesson.purpose is Purpose.DRAFT
    near = _near_the_posterior(theta, lesson.rounds)
    contest = Contest(theta, lesson.rows, near, groups, lesson.matched, float(near[lesson.rounds == 0].double().mean()))
    if kind == "linear":
        return _learned_score(ScoreFit(Score(tuple(map(Piece, columns))), contest, lesson.purpose))
    if kind == "auto" and (screened := _screened(contest, columns)) is not None:
        return screened
    selection = earlier = lesson.earlier and lesson.earlier.refitted(contest, draft)
    if selection is None:
        worths, values = contest.entrants(columns)
        # Where the mean curves, most pieces would gain only by straightening it, which best fits do better.
        is_curved = lesson.earlier is not None and lesson.earlier.best_fits is not None
        kept = contest.winners(worths, hasty=draft or is_curved)
        selection = Selection(kept, tuple(values), len(theta), not near.all(), draft)
    inputs = in_order(list(dict.fromkeys([*selection.kept, *selection.values])))
    if kind == "neural":
        return _learned_network(inputs, contest, random)
    fit = _best_fitted(selection, earlier is not None, contest, lesson)
    learned = _learned_score(fit, replace(selection, best_fits=fit.score if fit.score.basis else None))
    if group_count(groups) < _NETWORK_FEWEST or sum(piece.group.width for piece in inputs) > _NETWORK_WIDEST:
        return learned
    network = _learned_network(inputs, contest, random)
    judged = contest.judged[network.unseen]
    points, summaries = contest.points[network.unseen][judged], learned.summaries[network.unseen][judged]
    judged_groups = groups[network.unseen][judged]
    gain = robust_precision(points, network.summaries[judged], judged_groups) - robust_precision(
        points, summaries, judged_groups
    )
    return network if gain > _NETWORK_GAIN else learned


def _best_fitted(selection: Selection, is_reused: bool, contest: Contest, lesson: Lesson) -> ScoreFit:
    """An earlier round's kind of score is kept, unless its best fits have lost their lead near the posterior."""
    kept, from_prior, draft = selection.kept, lesson.rounds == 0, lesson.purpose is Purpose.DRAFT
    rivals = Rivals(kept, contest, from_prior, draft)
    if selection.best_fits is not None:
        fit = ScoreFit(selection.best_fits, contest, lesson.purpose)
        if rivals.still_leads(fit.summaries):
            return fit
    # Nearer to the posterior, a piece that only straightened the others may have become needless.
    if is_reused and not draft and len(kept) > 1:
        rivals = Rivals(contest.winners({piece: contest.worth([piece]) for piece in kept}), contest, from_prior, draft)
    score = rivals.best_linear() if is_reused and selection.is_local else rivals.best(selection.values)
    return ScoreFit(score, contest, lesson.purpose, contest.is_narrow)


def _screened(contest: Contest, columns: Sequence[Group]) -> Learned | None:
    """A few of the data's values as they stand, if nothing else tells anything. Then nothing is lost."""
    values, alone = [Piece(group) for group in columns if group.is_values], leaders(contest.groups)
    if not values:
        return None
    rows = Pieces(tuple(values))(contest.rows)
    mask = telling_columns(contest.theta[alone], rows[alone], most_uncompressed(contest.theta.shape[1]))
    if mask is None:
        return None
    masks = zip(values, mask.split([piece.group.width for piece in values]), strict=True)
    pieces = [Piece(piece.group, (Picked(kept),)) for piece, kept in masks if kept.any()]
    statistics = [Piece(group) for group in columns if not group.is_values]
    if statistics and contest.worth([*pieces, *statistics]) > contest.worth(pieces) + _SCREENING_LOSS:
        return None
    words = f"{described(pieces)}: {int(mask.sum())} of {len(mask):,}, as the others show no sign of the parameters"
    compressor = Compressor(words, (Pieces(tuple(pieces)),), device=rows.device)
    return Learned(compressor, torch.arange(len(rows), device=rows.device), rows[:, mask])


def most_uncompressed(parameters: int) -> int:
    return max(SHORT, 2 * parameters)


def _near_the_posterior(theta: Tensor, rounds: Tensor) -> Tensor:
    """A mask; of all rows if there were no rounds."""
    if (region := last_round(theta, rounds)) is not None:
        near = region.radii(theta) <= _REACH
        if near.sum() >= _ROWS_A_PARAMETER * (theta.shape[1] + 2):
            return near
    return torch.ones_like(rounds, dtype=torch.bool)


def _learned_score(fit: ScoreFit, selection: Selection | None = None) -> Learned:
    rows = torch.arange(len(fit.summaries), device=fit.summaries.device)
    return Learned(fit.compressor(), rows, fit.summaries, selection)


def _learned_network(pieces: tuple[Piece, ...], contest: Contest, random: Random) -> Learned:
    taught = teaching_half(contest.groups)
    stages, summaries = neural_summaries(
        contest.theta, contest.simulations(pieces).features, contest.groups, taught, random
    )
    words = f"{described(pieces)}, then a network, {halved(taught)}"
    compressor = Compressor(words, (Pieces(pieces), *stages), device=summaries.device)
    return Learned(compressor, (~taught).nonzero()[:, 0], summaries)


def teaching_half(groups: Tensor) -> Tensor:
    """A mask of the rows on which a network trains. The estimator gets the others."""
    return numbered(groups) % 2 == 0


def halved(taught: Tensor) -> str:
    return f"trained on {int(taught.sum()):,} simulations that the estimator does not use"
