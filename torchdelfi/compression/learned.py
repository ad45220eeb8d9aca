"""The default compressor: the score of a learned mean and covariance, on the features that earn their place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor, Stage
from torchdelfi.compression.contest import TRIAL_FOLDS, Contest
from torchdelfi.compression.design import Design, Simulations
from torchdelfi.compression.information import false_gain, robust_precision
from torchdelfi.compression.kernel import Basis, fitted_metric
from torchdelfi.compression.learned_score import CrossFit, Scope, iterated_score, linear_score
from torchdelfi.compression.neural import neural_summaries
from torchdelfi.compression.pieces import Piece, Pieces, described, in_order
from torchdelfi.compression.screening import telling_columns
from torchdelfi.core.groups import group_count, leaders, numbered
from torchdelfi.core.region import last_round
from torchdelfi.core.seeding import Random
from torchdelfi.features.by_part import Group
from torchdelfi.features.transforms import Picked

SHORT = 10  # an estimator copes with this many values, or twice the parameters, so such data stay as they are
_SCREENING_LOSS = 0.5  # nats that statistics may add, as they also read the scatter of the telling values themselves
_GROWTH = 2.5  # of the number of simulations, after which features are chosen anew: in the third of equal rounds
_DRAFT_FOLDS = 4  # a draft may be a little too wide
_FOLDS = 8  # a fold's fit then has nearly the error of the whole, which is the one that an observation meets
_FOLDS_OF_MANY, _MANY = 5, 4000  # with so many simulations that error is small either way
_REACH = 1.5  # in radii of the last round: the simulations that count as near the posterior
_ROWS_A_PARAMETER = 12  # fewer near the posterior cannot judge summaries, so all simulations do
_ROUGH_FUNCTIONS = 500  # bounds the time of a fit, which grows as their square
# The nats across the prior by which each simulation's best fit must beat one linear score. The estimator undoes about
# half a nat of a linear score's distortion itself. Rounds ask for more, as near a posterior a linear score distorts
# little and its summaries are the closer to Gaussian.
_MARGIN_WITHOUT_ROUNDS, _MARGIN_BEFORE_FOCUS, _MARGIN_IN_FOCUS = 0.5, 1.0, 1.5
_LOCAL_SLACK = 0.3  # nats by which it may seem worse near the posterior, which is what that comparison scatters by
_POOLING_NOISE = 1.5  # nats over the root of the number of near simulations, by which chance may favour pooling them
_MISFITTED = 0.8  # the mean weight of the distant simulations, below which a score may do better without them
_SMALL_REGION = 0.03  # of the prior: a score for a region smaller than this needs guards against distant parameters
_ERRATIC = 2.0  # nats for each parameter, so errors that are seven times as large
_NETWORK_FEWEST, _NETWORK_WIDEST = 2000, 1000  # simulations and features for which a network is worth a trial
_NETWORK_GAIN = 0.25  # nats, to be worth half of the simulations


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of a contest, which later rounds may keep."""

    kept: tuple[Piece, ...]
    values: tuple[Piece, ...]  # the data's own, in their best form
    simulations: int
    is_local: bool  # whether it was judged near a posterior
    iterated: tuple[Piece, ...] = ()  # those with which each simulation's best fit has beaten one linear score

    def refitted(self, contest: Contest, draft: bool) -> "Selection | None":
        """None if it is time to choose anew."""
        if len(contest.theta) >= _GROWTH * self.simulations or not (draft or self.is_local):
            return None
        pieces = {old: old.refitted(contest.rows, contest.theta) for old in (*self.kept, *self.values, *self.iterated)}
        again = {old: piece for old, piece in pieces.items() if piece is not None}
        if len(again) < len(pieces):
            return None
        kept, values, iterated = (
            tuple(map(again.__getitem__, chosen)) for chosen in (self.kept, self.values, self.iterated)
        )
        return replace(self, kept=kept, values=values, iterated=iterated)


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
    draft: bool
    earlier: Selection | None


@dataclass(frozen=True, eq=False)
class _Score:
    """A candidate: one linear score, or with a `basis` each simulation's best fit."""

    pieces: tuple[Piece, ...]
    basis: Basis | None = None
    scope: Scope = Scope.NEAR  # of a linear score

    def fitted(self, simulations: Simulations, folds: int, guarded: bool = False, trial: bool = False) -> CrossFit:
        if self.basis is not None:
            return iterated_score(simulations, self.basis, folds, trial)
        return linear_score(simulations, folds, guarded, trial, self.scope)

    def precisions(self, contest: Contest, from_prior: Tensor) -> tuple[float, float]:
        """What it tells across the prior, and near the posterior."""
        trial = contest.simulations(self.pieces, contest.tried, self.basis)
        rows, summaries = from_prior[contest.tried], self.fitted(trial, TRIAL_FOLDS, trial=True).summaries
        everywhere, near = (
            robust_precision(trial.points[part], summaries[part], trial.groups[part]) for part in (rows, trial.judged)
        )
        return everywhere, near


def learn(kind: str, lesson: Lesson, columns: Sequence[Group], random: Random) -> Learned:
    """`kind` is "auto", "linear" or "neural". `columns` describes those of the rows."""
    theta, groups = lesson.theta, lesson.groups
    contest = Contest(theta, lesson.rows, _near_the_posterior(theta, lesson.rounds), groups, lesson.matched)
    if kind == "linear":
        return _learned_score(_Score(tuple(map(Piece, columns))), contest, lesson.draft)
    if kind == "auto" and (screened := _screened(contest, columns)) is not None:
        return screened
    selection = earlier = lesson.earlier and lesson.earlier.refitted(contest, lesson.draft)
    if selection is None:
        worths, values = contest.entrants(columns)
        selection = Selection(contest.winners(worths), tuple(values), len(theta), not contest.judged.all())
    inputs = in_order(list(dict.fromkeys([*selection.kept, *selection.values])))
    if kind == "neural":
        return _learned_network(inputs, contest, random)
    if earlier and earlier.iterated and (metric := _metric(earlier.iterated, contest)) is not None:
        score = _Score(earlier.iterated, Basis.of(contest.points, metric, _ROUGH_FUNCTIONS))
    elif earlier and earlier.is_local:
        score = _Score(earlier.kept) if lesson.draft else _best_linear(earlier.kept, contest, lesson)[0]
    else:
        score = _best_score(selection.kept, selection.values, contest, lesson)
    selection = replace(selection, iterated=score.pieces if score.basis else ())
    guarded = bool(contest.judged[lesson.rounds == 0].double().mean() < _SMALL_REGION)
    learned = replace(_learned_score(score, contest, lesson.draft, guarded), selection=selection)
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


def _best_score(kept: tuple[Piece, ...], values: Sequence[Piece], contest: Contest, lesson: Lesson) -> _Score:
    """The linear score, unless the mean curves so much that it would confuse distant parameters.

    The contest was between linear scores, which may miss the signal in a curve's own values, or prefer statistics that
    merely straighten it. So the values get a trial of their own.
    """
    curved = [piece for piece in values if _metric((piece,), contest, quick=True) is not None]
    sources = {piece.group.source for piece in curved}
    sets = [kept, in_order([*curved, *(piece for piece in kept if piece.group.source not in sources)])]
    from_prior = lesson.rounds == 0
    best, record, linear_near = _best_linear(kept, contest, lesson)
    if from_prior.all() and not lesson.draft:
        record += _MARGIN_WITHOUT_ROUNDS
    else:
        record += _MARGIN_BEFORE_FOCUS if contest.judged.all() else _MARGIN_IN_FOCUS
    for pieces in dict.fromkeys(sets):
        if (metric := _metric(pieces, contest)) is not None:
            candidate = _Score(pieces, Basis.of(contest.points, metric, _ROUGH_FUNCTIONS))
            everywhere, near = candidate.precisions(contest, from_prior)
            # Best fits that are far worse across the prior than near the posterior come from a mean that misses it.
            is_erratic = near - everywhere > _ERRATIC * contest.points.shape[1]
            if everywhere > record and near > linear_near - _LOCAL_SLACK and not is_erratic:
                best, record = candidate, everywhere
    return best


def _best_linear(kept: tuple[Piece, ...], contest: Contest, lesson: Lesson) -> tuple[_Score, float, float]:
    """The scope that tells most near the posterior. Also what a linear score tells across the prior, and near it."""
    best, from_prior = _Score(kept), lesson.rounds == 0
    everywhere, record = best.precisions(contest, from_prior)
    if lesson.draft or contest.judged[contest.tried].all():
        return best, everywhere, record
    trial = contest.simulations(kept, contest.tried)
    # Pooling must gain beyond chance, less what the other score owes to being the straighter among the near ones.
    margin = _POOLING_NOISE / int(trial.judged.sum()) ** 0.5 - false_gain(contest.points)
    for scope in (Scope.ALL, Scope.NEAR_ALONE) if _may_drop_the_distant(trial) else (Scope.ALL,):
        rival = _Score(kept, scope=scope)
        near = rival.precisions(contest, from_prior)[1]
        if near > record + margin * (scope is Scope.ALL):
            best, record = rival, near
    return best, everywhere, record


def _may_drop_the_distant(simulations: Simulations) -> bool:
    """Whether the mean misfits them, and the near ones show every feature's noise, as counts of zero would not."""
    features, near = simulations.features, simulations.features[simulations.judged]
    is_stuck = (near == near.median(0).values).double().mean(0) > 0.5
    varies = features.amax(0) > features.amin(0)
    return bool(simulations.weights[~simulations.judged].mean() < _MISFITTED and not (is_stuck & varies).any())


def _metric(pieces: tuple[Piece, ...], contest: Contest, quick: bool = False) -> Tensor | None:
    trial = contest.simulations(pieces, contest.tried)
    trial = trial[leaders(trial.groups)]
    design = Design(trial)
    noise = design.noise(design.residuals()[0])
    return fitted_metric(trial.points, (trial.features - design.centre) / noise.where(noise > 0, torch.inf), quick)


def _learned_score(score: _Score, contest: Contest, draft: bool, guarded: bool = False) -> Learned:
    simulations = contest.simulations(score.pieces, basis=score.basis)
    folds = _DRAFT_FOLDS if draft else _FOLDS if len(simulations) < _MANY else _FOLDS_OF_MANY
    fit, device = score.fitted(simulations, folds, guarded), contest.points.device
    stages: tuple[Stage, ...] = (Pieces(score.pieces), *fit.stages)
    unlearned = None if draft else _unlearned(score, simulations, fit, folds, guarded)
    compressor = Compressor(_words(score, simulations, fit), stages, unlearned=unlearned, device=device)
    return Learned(compressor, torch.arange(len(simulations), device=device), fit.summaries)


def _unlearned(score: _Score, simulations: Simulations, fit: CrossFit, folds: int, guarded: bool) -> float:
    """What a fit loses falls as one over its simulations, so fits to halves show what the whole still loses."""
    judged, halves = simulations.judged, score.fitted(simulations, 2, guarded, trial=True)
    points, groups = simulations.points[judged], simulations.groups[judged]
    of_most, of_half = (robust_precision(points, cross_fit.summaries[judged], groups) for cross_fit in (fit, halves))
    return max(0.0, (of_most - of_half) / (2 - folds / (folds - 1)))


def _words(score: _Score, simulations: Simulations, fit: CrossFit) -> str:
    method = "each simulation's best fit, by iterating" if score.basis else "a learned linear map,"
    words = f"{described(score.pieces)}, then {method} the score of a mean and a covariance"
    words += f" from {len(simulations):,} simulations"
    if not simulations.judged.all():
        words += f" ({int(simulations.judged.sum()):,} near the posterior)"
    return words + ", guided by matched seeds" * fit.guided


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
