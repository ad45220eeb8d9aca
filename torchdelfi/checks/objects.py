"""The quick checks, vectorised over many observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.checks import known
from torchdelfi.checks.misspecification import UNREPRODUCED, RawReference, SummaryCloud, unreproduced
from torchdelfi.checks.reach import ValidRegion
from torchdelfi.compression.compressor import Compressor
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.many import Map, Posteriors

_AT_ONCE = 256  # observations, which bounds the memory


@dataclass(frozen=True, eq=False)
class ObjectChecks:
    """The parts of a model that are needed to check many observations at once."""

    compressor: Compressor
    likelihood: Likelihood
    cloud: SummaryCloud
    references: Sequence[RawReference]
    region: ValidRegion

    @property
    def messages(self) -> dict[str, str]:
        """The warning of each check, by its name, which is that of the finding for a single posterior."""
        return {
            "no result": (
                "The data have NaN or infinity that is no gap, a length outside the simulated ones, or a likelihood of "
                "zero all over the prior."
            ),
            "extrapolation": "The summaries lie far from every simulation, so the result is an extrapolation.",
            "known quantities": f"The known quantities lie outside those that were simulated, {known.REMEDY}",
            "fit to the summaries": UNREPRODUCED,
            "fit to the raw data": "The raw data do not look like the simulations, so the posterior may be wrong.",
            "valid region": f"Over {self.region.limit:.0%} of the posterior {self.region.words}.",
            "sampler": "The sampler had trouble, so the figures and the evidence are rough.",
        }

    def flags(self, posteriors: Posteriors, data: Data, seed: int, each: Map) -> dict[str, Tensor]:
        """Return for each check a mask (observations,) of those that it flags.

        Args:
            posteriors, data: of the same observations.
            seed: of the posterior predictive draws.
            each: maps a function over chunks of observations, perhaps in parallel.
        """
        has_result = finite_rows(posteriors.survey[:, 0])
        flags = {name: torch.zeros_like(has_result) for name in self.messages}
        flags["no result"], flags["sampler"] = ~has_result, has_result & ~posteriors.healthy

        def of_some(rows: Tensor) -> dict[str, Tensor]:
            random = Random(derive(seed, int(rows[0])), rows.device)
            return self._flags(
                data[rows.numpy(force=True)], posteriors.summaries[rows], posteriors.survey[rows], random
            )

        chunks = has_result.nonzero()[:, 0].split(_AT_ONCE) if has_result.any() else ()
        with progress("Checking", int(has_result.sum())) as advance:
            for rows, found in zip(chunks, each(of_some, chunks), strict=True):
                for name, mask in found.items():
                    flags[name][rows] = mask
                advance(len(rows))
        return flags

    @torch.no_grad()
    def _flags(self, data: Data, summaries: Summaries, theta: Tensor, random: Random) -> dict[str, Tensor]:
        outside = self.region.outside(theta.flatten(0, 1)).view(theta.shape[:2])
        flags = {
            "extrapolation": ~(self.cloud.distances(summaries.x) <= self.cloud.far),
            "fit to the summaries": unreproduced(theta, summaries, self.likelihood, random),
            "valid region": outside.double().mean(1) > self.region.limit,
        }
        if (conditions := self.compressor.conditions) is not None:
            flags["known quantities"] = conditions.outside(summaries.context).any(1)
        if self.references:
            white = self.cloud.white(summaries.x)
            misfits = [reference.misfits(reference.statistics(data, white)) for reference in self.references]
            flags["fit to the raw data"] = torch.cat(misfits, 1).any(1)
        return flags


def tally(posteriors: Posteriors) -> str:
    """Return a sentence on how many observations are flagged, and by which checks; empty if none is."""
    counts = [f"{name}: {int(mask.sum()):,}" for name, mask in posteriors.flags.items() if mask.any()]
    flagged = int(torch.stack(list(posteriors.flags.values())).any(0).sum())
    return f"{flagged:,} of {len(posteriors):,} observations are flagged ({', '.join(counts)})." * bool(flagged)
