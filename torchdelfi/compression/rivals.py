"""Which kind of score to learn: one linear score, of which scope, or each simulation's best fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.compression.contest import TRIAL_FOLDS, Contest
from torchdelfi.compression.design import Design, Simulations
from torchdelfi.compression.information import false_gain, gain, robust_precision
from torchdelfi.compression.kernel import Basis, fitted_metric, rough_basis
from torchdelfi.compression.learned_score import CrossFit, Scope, iterated_score, linear_score
from torchdelfi.compression.pieces import Piece, in_order
from torchdelfi.core.groups import leaders
from torchdelfi.core.tensors import spread

# The nats across the prior by which each simulation's best fit must beat one linear score. The estimator undoes about
# half a nat of a linear score's distortion itself. Rounds ask for more, as near a posterior a linear score distorts
# little and its summaries are the closer to Gaussian.
_MARGIN_WITHOUT_ROUNDS, _MARGIN_BEFORE_FOCUS, _MARGIN_IN_FOCUS = 0.5, 1.0, 1.5
_LOCAL_SLACK = 0.3  # nats by which it may seem worse near the posterior, which is what that comparison scatters by
# Where the plain linear score alone tells so many nats, best fits must beat it near the posterior by a lead. Their
# heavy tails would otherwise only leak mass into the rest of the prior, which is then vast.
_TINY, _LOCAL_LEAD = 4.0, 0.2
_ERRATIC = 2.0  # nats for each parameter, so errors that are seven times as large
_POOLING_NOISE = 1.5  # nats over the root of the number of near simulations, by which chance may favour pooling them
_LEFT_OVER = 0.05  # nats that a linear score must add to best fits, for its pieces to be worth a trial of their own


@dataclass(frozen=True, eq=False)
class Score:
    """A candidate: one linear score, or with a `basis` each simulation's best fit."""

    pieces: tuple[Piece, ...]
    basis: Basis | None = None
    scope: Scope = Scope.NEAR  # of a linear score

    def fitted(self, simulations: Simulations, folds: int, guarded: bool = False, trial: bool = False) -> CrossFit:
        if self.basis is not None:
            return iterated_score(simulations, self.basis, folds, trial)
        return linear_score(simulations, folds, guarded, trial, self.scope)

    def extended(self, points: Tensor) -> "Score":
        """Best fits with the same kernel, for simulations that follow on those of this basis.

        The kernel was fitted to a few hundred rows, and so would be the next. Only the standard coordinates move.
        """
        assert self.basis is not None
        metric = self.basis.kernel.metric / spread(points[: len(self.basis.values)])[:, None]
        return Score(self.pieces, rough_basis(points, metric))


class Rivals:
    """Trials of scores, beside the plain linear one of the pieces that a contest has `kept`."""

    def __init__(self, kept: tuple[Piece, ...], contest: Contest, from_prior: Tensor, draft: bool) -> None:
        self._kept, self._contest, self._from_prior, self._draft = kept, contest, from_prior, draft
        self._whitened: dict[tuple[Piece, ...], tuple[Tensor, Tensor]] = {}

    def _precision(self, summaries: Tensor, among: Tensor) -> float:
        return robust_precision(*self._contest.among(among, summaries))

    def _near(self, summaries: Tensor) -> float:
        return self._precision(summaries, self._contest.judged)

    @cached_property
    def _plain_near(self) -> float:
        return self._near(self._contest.trial(self._kept))

    @cached_property
    def _linear(self) -> tuple[Scope, float]:
        """The scope that tells most near the posterior, and how much."""
        contest, best, record = self._contest, Scope.NEAR, self._plain_near
        if self._draft or contest.judged[contest.tried].all():
            return best, record
        # Pooling must gain beyond chance, less what the other score owes to being the straighter among the near ones.
        margin = _POOLING_NOISE / int(contest.judged[contest.tried].sum()) ** 0.5 - false_gain(contest.points)
        for scope in (Scope.ALL, Scope.NEAR_ALONE) if contest.may_drop_the_distant(self._kept) else (Scope.ALL,):
            near = self._near(contest.trial(self._kept, scope))
            if near > record + margin * (scope is Scope.ALL):
                best, record = scope, near
        return best, record

    def best_linear(self) -> Score:
        """A draft takes the plain one without any trial."""
        return Score(self._kept, scope=Scope.NEAR if self._draft else self._linear[0])

    def best(self, values: Sequence[Piece]) -> Score:
        """The linear score, unless the mean curves so much that it would confuse distant parameters.

        The contest was between linear scores, which may miss the signal in a curve's own `values`, or prefer statistics
        that merely straighten it. So the values get a trial of their own.
        """
        contest, best = self._contest, None
        curved = [piece for piece in values if fitted_metric(*self._white((piece,)), quick=True) is not None]
        sources = {piece.group.source for piece in curved}
        own = in_order([*curved, *(piece for piece in self._kept if piece.group.source not in sources)])
        plain = contest.trial(self._kept)
        record = self._precision(plain, self._from_prior) + self._margin
        for pieces in dict.fromkeys([own, self._kept]):
            if (candidate := self._iterated(pieces)) is None:
                continue
            trial = contest.simulations(pieces, contest.tried, candidate.basis)
            summaries = candidate.fitted(trial, TRIAL_FOLDS, trial=True).summaries
            everywhere, near = self._precision(summaries, self._from_prior), self._near(summaries)
            # Best fits that are far worse across the prior than near the posterior come from a mean that misses it.
            is_erratic = near - everywhere > _ERRATIC * contest.points.shape[1]
            if everywhere > record and not is_erratic and near > max(self._least_near, self._linear[1] - _LOCAL_SLACK):
                best, record = candidate, everywhere
                if self._draft or gain(*contest.among(contest.judged, summaries, plain)) < _LEFT_OVER:
                    break
        return best or self.best_linear()

    @property
    def _margin(self) -> float:
        if self._from_prior.all() and not self._draft:
            return _MARGIN_WITHOUT_ROUNDS
        return _MARGIN_BEFORE_FOCUS if self._contest.judged.all() else _MARGIN_IN_FOCUS

    def still_leads(self, best_fits: Tensor) -> bool:
        """Whether those of all rows, which an earlier round chose, still tell enough near the posterior."""
        return self._draft or self._near(best_fits[self._contest.tried]) > self._least_near

    @property
    def _least_near(self) -> float:
        is_tiny = self._contest.is_narrow and self._plain_near > _TINY and not self._draft
        return self._plain_near + (_LOCAL_LEAD if is_tiny else -_LOCAL_SLACK)

    def _iterated(self, pieces: tuple[Piece, ...]) -> Score | None:
        """None if their mean is straight."""
        metric = fitted_metric(*self._white(pieces))
        return None if metric is None else Score(pieces, rough_basis(self._contest.points, metric))

    def _white(self, pieces: tuple[Piece, ...]) -> tuple[Tensor, Tensor]:
        """The parameters of independent simulations, and their features in units of the noise."""
        if pieces not in self._whitened:
            trial = self._contest.tried_simulations(pieces)
            trial = trial[leaders(trial.groups)]
            design = Design(trial)
            noise = design.noise(design.residuals()[0])
            self._whitened[pieces] = trial.points, (trial.features - design.centre) / noise.where(noise > 0, torch.inf)
        return self._whitened[pieces]
