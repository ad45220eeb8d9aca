"""The chosen score, fitted to all simulations."""

from torch import Tensor

from torchdelfi.compression.compressor import Compressor, Stage
from torchdelfi.compression.contest import Contest
from torchdelfi.compression.information import robust_precision
from torchdelfi.compression.learned_score import Scope
from torchdelfi.compression.pieces import Pieces, described
from torchdelfi.compression.rivals import Score
from torchdelfi.core.purpose import Purpose

_EARLY_FOLDS = 4  # a posterior before the last round may be a little too wide
_FOLDS = 8  # a fold's fit then has nearly the error of the whole, which is the one that an observation meets
_FOLDS_OF_MANY, _MANY = 5, 4000  # with so many simulations that error is small either way
_SCOPES = {Scope.NEAR: "{}", Scope.ALL: "averaged over all; {}", Scope.NEAR_ALONE: "only the {}"}


class ScoreFit:
    """If `guarded`, a linear score also gets summaries that tell distant parameters apart."""

    def __init__(self, score: Score, contest: Contest, purpose: Purpose, guarded: bool = False) -> None:
        self.score, self._is_final, self._guarded = score, purpose is Purpose.FINAL, guarded
        self._simulations = contest.simulations(score.pieces, basis=score.basis)
        self._folds = _FOLDS if len(self._simulations) < _MANY else _FOLDS_OF_MANY
        self._fit = score.fitted(self._simulations, self._folds if self._is_final else _EARLY_FOLDS, self._guarded)

    @property
    def summaries(self) -> Tensor:
        """Of each simulation, from a fit that did not see it."""
        return self._fit.summaries

    def compressor(self) -> Compressor:
        stages: tuple[Stage, ...] = (Pieces(self.score.pieces), *self._fit.stages)
        unlearned = self._unlearned() if self._is_final else None
        return Compressor(self._words(), stages, unlearned=unlearned, device=self.summaries.device)

    def _unlearned(self) -> float:
        """What a fit loses falls as one over its simulations, so fits to halves show what the whole still loses."""
        simulations, judged = self._simulations, self._simulations.judged
        halves = self.score.fitted(simulations, 2, self._guarded, trial=True)
        points, groups = simulations.points[judged], simulations.groups[judged]
        of_most, of_half = (robust_precision(points, fit.summaries[judged], groups) for fit in (self._fit, halves))
        return max(0.0, (of_most - of_half) / (2 - self._folds / (self._folds - 1)))

    def _words(self) -> str:
        score, judged = self.score, self._simulations.judged
        method = "each simulation's best fit, by iterating" if score.basis else "a learned linear map,"
        words = f"{described(score.pieces)}, then {method} the score of a mean and a covariance"
        words += f" from {len(judged):,} simulations"
        if not judged.all():
            near = f"{int(judged.sum()):,} near the posterior"
            words += f" ({_SCOPES[score.scope].format(near)})"
        return words + ", guided by matched seeds" * self._fit.guided
