"""Learning a compressor, with the trend of its summaries, from simulations that share a seed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks, described
from torchdelfi.compression.compressor import Compressor, through
from torchdelfi.compression.conditions import learn_conditions
from torchdelfi.compression.learning import Compressed
from torchdelfi.compression.protocol import Task
from torchdelfi.compression.seeded.emulator import SeededEmulator, emulate
from torchdelfi.compression.seeded.score import EmulatedScore, noise_modes, principal_modes
from torchdelfi.compression.seeded.shape import shaped_fit
from torchdelfi.compression.seeded.shared import LEAST_AGREEMENT, Coupling, SharedSeeds, couplings, twins
from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core.simulations import Simulations, Summaries
from torchdelfi.features.by_part import ByPart, FeatureSet
from torchdelfi.features.protocol import SAMPLE, VALUES
from torchdelfi.features.transforms import Logarithms
from torchdelfi.selection.effort import Effort
from torchdelfi.selection.rule import LIKELY, is_better
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.moments import independent_columns, z_scores
from torchdelfi.stats.region import Ellipsoid, Islands, Region

# With fewer, a quadratic regression from 1,000 simulations costs under 0.03 nats. Common seeds then help only with the
# slopes of long data, and not with the statistics of maps and series.
MANY_PARAMETERS = 5

_PERFECT = 0.97  # the agreement of noise that the parameters only shift and scale
# The most skewness and excess kurtosis, at which a Gaussian's score loses under 2% of the information.
_GAUSSIAN = 0.3, 0.6
_ACCURATE = 1.0  # nats; an emulator that loses more may be beaten by another compressor, whatever the noise


@dataclass(frozen=True, eq=False)
class Seeded:
    """The simulations of a run whose common seeds have been measured.

    Attributes:
        spec: the user's options.
        first: the first part of the compressor, which has made the features.
        shared: the simulations with common seeds.
        independent: the others, with failures.
        couplings: of each set of features.
    """

    spec: CompressionSpec
    first: Compressor
    shared: SharedSeeds
    independent: Simulations
    couplings: list[Coupling]

    @classmethod
    def of(cls, spec: CompressionSpec, first: Compressor, shared: SharedSeeds, independent: Simulations) -> "Seeded":
        """Measure how well the seeds work."""
        width = independent.x.shape[1]
        sets: tuple[FeatureSet, ...] = (FeatureSet("the data as a vector", VALUES, 0, width),)
        compresses = spec.learns(width, first.known, first.features)
        if compresses and isinstance(first.features, ByPart):
            sets = tuple(each for each in first.features.groups if each.words != SAMPLE)
        found = couplings(shared, independent.x[independent.successful], sets, keeps_density=not compresses)
        values = [each for each in found if each.block.feature_set.is_values]
        suffice = _has_all_values(first) and values and all(each.works for each in values)
        if suffice or len(spec.parameters.inferred) < MANY_PARAMETERS:
            found = values
        return cls(spec, first, shared, independent, found)

    @property
    def blocks(self) -> Blocks:
        """The features for which the seeds work."""
        return Blocks(tuple(each.block for each in self.couplings if each.works))

    @property
    def works(self) -> bool:
        """Whether the random numbers keep step, and those features are enough to fix the parameters."""
        width = sum(each.width for each in self.couplings if each.works)
        every = sum(each.width for each in self.couplings)
        return self.agreement > LEAST_AGREEMENT and width >= min(len(self.spec.parameters.inferred), every)

    @property
    def agreement(self) -> float:
        """The mean agreement of the seeds for the values or for the statistics, whichever is higher."""
        kinds = (
            [each for each in self.couplings if each.block.feature_set.is_values is kind] for kind in (True, False)
        )
        means = (fmean([each.agreement for each in kind], [each.width for each in kind]) for kind in kinds if kind)
        return max(means, default=0.0)

    def emulator(self, region: Region | None) -> SeededEmulator:
        """Fit the emulator in a region of the parameters. None is the whole prior."""
        own, periods = self.independent[self.independent.successful], self.spec.parameters.inferred.turns
        return emulate(self.blocks, self.shared, own, region, periods)

    def compress(
        self, region: Ellipsoid | Islands | None, effort: Effort, without: Callable[[], Compressed]
    ) -> list[Compressed]:
        """Return the compressor with the emulator's trend, and then the one `without` it if that may tell more.

        Args:
            region: near the posterior, or None for the whole prior.
            effort: of the cross-fitting.
            without: learns the compressor from the independent simulations alone.
        """
        if (emulator := self.emulator(region)).has_a_pattern_parameter:
            return [without()]
        score, first = EmulatedScore.of(emulator, effort), self.first
        if not self.spec.learns(self.independent.x.shape[1], first.known, first.features):
            plain = without()
            if plain.summaries.x.shape != self.independent.x.shape:  # some were redundant
                return [plain]
            emulated = replace(plain, trend=replace(self._trend_of_the_features(score.emulator), region=region))
            return [emulated] if self._is_sufficient(score) else [emulated, plain]
        emulated = self._by_the_score(score, region)
        if self._is_sufficient(score):
            return [emulated]
        other = without()
        return [emulated, other] if self._tells_more(other, emulated, score) else [emulated]

    def _trend_of_the_features(self, emulator: SeededEmulator) -> EmulatedTrend:
        """Return the trend of summaries that are not compressed further."""
        unit = identity(emulator.noise.shape[1], emulator.noise)
        knees = [each.knee for each in self.blocks.blocks[0].transforms if isinstance(each, Logarithms)]
        knee = knees[0] if knees else 0 * unit[0]
        modes = noise_modes(emulator, principal_modes(emulator)[0], unit, unit)
        return EmulatedTrend(emulator.points, emulator.mean, modes, knee)

    def _by_the_score(self, score: EmulatedScore, region: Ellipsoid | Islands | None) -> Compressed:
        """Return the score as a compressor, with summaries that are distributed as those of new simulations."""
        rows, first, emulator = self.independent, self.first, score.emulator
        shaped, count = shaped_fit(score), len(score.signal)
        stages = self.blocks, shaped or score.stage
        summaries = through(stages, rows.x.nan_to_num(0.0, 0.0, 0.0))
        samples = rows.successful.nonzero()[emulator.rows, 0]
        if shaped is None:  # a covariance fits its own samples too well, so each gets one that did not see it
            change = score.noise - emulator.noise @ score.amplitudes.matrix
            size = emulator.scales(emulator.points(rows.theta[samples])).log().mean(1, keepdim=True).exp()
            summaries[samples, :count] += size * change
        # Where the first seed was run the emulator is exact, so its leave-one-out error is added there.
        twin = twins(emulator.points(rows.theta), emulator.near)
        summaries[twin >= 0, :count] += emulator.errors[twin[twin >= 0]] @ score.amplitudes.matrix

        words = (
            f"{described(self.blocks.blocks)}, then the score of an emulator from {len(self.shared.first):,} "
            f"simulations that share a seed and {len(samples):,} samples of the noise"
        )
        words += ", with its shape" * (shaped is not None)
        learned = Compressor(words, stages, unlearned=score.nats_lost, device=rows.device)
        compressor = (replace(first, description="") if self.spec.choice.function is None else first).then(learned)
        context = rows.context
        if first.known is not None:
            own, names = rows[rows.successful], self.spec.parameters.inferred.names
            conditions = learn_conditions(first.known, first.conditions, own, own.theta, names)
            compressor, context = replace(compressor, conditions=conditions), conditions(rows).context
        found = Summaries(summaries, context).failing(~rows.successful)
        return Compressed(compressor, torch.ones_like(rows.near), found, replace(score.whole_trend(), region=region))

    def _is_sufficient(self, score: EmulatedScore) -> bool:
        """Test whether the emulator describes all of the data, with Gaussian noise. Its score then loses nothing."""
        if self.first.known is not None or score.nats_lost > _ACCURATE or not _has_all_values(self.first):
            return False
        if not all(
            each.works and each.agreement > _PERFECT and each.block.feature_set.is_values for each in self.couplings
        ):
            return False
        noise = score.emulator.covariance()(score.emulator.noise)
        z = z_scores(noise[:, noise.any(0)])
        return bool(z.pow(3).mean().abs() < _GAUSSIAN[0] and (z.pow(4).mean() - 3).abs() < _GAUSSIAN[1])

    def _tells_more(self, other: Compressed, emulated: Compressed, score: EmulatedScore) -> bool:
        """Test whether another compressor's summaries seem to have more information, near the posterior."""
        rows = replace(self.independent, theta=self.spec.parameters.inferred.regressors(self.independent.theta))
        rows = replace(rows, near=rows.near & other.usable & emulated.summaries.successful)
        known = z_scores(rows.context.known.nan_to_num())[:, : self.first.known.short if self.first.known else 0]
        context = replace(rows.context, known=known[:, independent_columns(known)])
        task = Task(**replace(rows, context=context).fields(), feature_sets=(), random=None)  # type: ignore[arg-type]
        # The bound is looser for more summaries, so the faint directions are also tried without.
        x, count = emulated.summaries.x, len(score.signal)
        fewer = torch.cat([x[:, : min(count, rows.theta.shape[1])], x[:, count:]], 1)
        ours: Tensor = max(map(task.information, (x, fewer)), key=lambda scores: float(scores.nanmean()))
        return is_better(task.information(other.summaries.x), ours, rows.groups, LIKELY)


def _has_all_values(first: Compressor) -> bool:
    """Return whether the features include every value of the data as it stands."""
    return not isinstance(first.features, ByPart) or first.features.is_whole
