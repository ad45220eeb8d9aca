"""From reduced simulations to a model."""

from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from torchdelfi import __version__
from torchdelfi.compression.finishing import Compressed, finished, own_values
from torchdelfi.compression.making import Compression
from torchdelfi.core import limits
from torchdelfi.core.outliers import marked_rows
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import Device, finite_rows, resolve_device
from torchdelfi.data.dataset import Data
from torchdelfi.diagnostics.losses import Losses
from torchdelfi.diagnostics.misspecification import RawReference, SummaryCloud
from torchdelfi.diagnostics.simulations import flaws
from torchdelfi.estimators.choose import as_estimator
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Training
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.features.by_part import ByPart, Statistics, columns_of
from torchdelfi.features.protocol import Features
from torchdelfi.model import Model, Record
from torchdelfi.priors.parameters import Parameters, as_parameters


@dataclass(frozen=True, eq=False)
class Reduced:
    """Simulations after the known part of the compressor. A failed one has NaN in its rows."""

    theta: Tensor  # the inferred parameters
    rows: Tensor
    round: Tensor  # 0 for draws from the prior
    overview: Tensor  # of the raw data of the first simulations
    overview_features: Features | None  # which made it
    losses: Losses | None = None  # the calls that were cut short, and are not among these


@dataclass(frozen=True, eq=False)
class Learner:
    """What `train`, `fit` and `Run` share."""

    parameters: Parameters
    compression: Compression
    estimator: Estimator
    seed: int
    device: torch.device

    @classmethod
    def of(cls, prior: Any, compressor: Any, estimator: str | Estimator, seed: int, device: Device) -> "Learner":
        """From the user's arguments."""
        parameters, resolved = as_parameters(prior), resolve_device(device)
        compression, seed = Compression(compressor, parameters, resolved), limits.count(seed, "seed", 0, limits.SEED)
        return cls(parameters, compression, as_estimator(estimator), seed, resolved)

    def random(self, *labels: object) -> Random:
        return Random(derive(self.seed, *labels), self.device)

    @torch.no_grad()
    def learn(self, simulations: Reduced, observed: Data | None, draft: bool = False) -> Model:
        """A `draft` only aims the next round, so it is fitted in haste and is not examined."""
        random, prior = self.random("fit", len(simulations.theta)), self.parameters.inferred
        observed = None if observed is None else self.compression.in_layout(observed)
        rows, stand_ins = self._without_stand_ins(simulations.rows, observed)
        compressed = finished(self.compression, simulations.theta, rows, simulations.round, random)
        compressor = compressed.compressor
        has_gaps = simulations.losses is not None
        training = Training(simulations.theta, compressed.summaries, simulations.round, has_gaps)[compressed.usable]
        fisher = compressor.fisher and compressor.fisher.over(self.parameters)
        likelihood = to_device(fit_likelihood(training, prior, self.estimator, fisher, random, draft), self.device)

        cloud = SummaryCloud.of(training, likelihood.warp)
        raw, statistics = (None, None) if draft else self._references(simulations, compressed, cloud)
        doubts = () if draft else tuple(flaws(training, likelihood, stand_ins))
        failures = int((~finite_rows(rows)).sum())
        record = Record(self.seed, len(rows), _versions(), failures, notes=likelihood.notes, warnings=doubts)
        model = Model(
            prior,
            compressor,
            self.estimator,
            likelihood,
            fisher,
            cloud,
            raw,
            record,
            statistics=statistics,
            losses=simulations.losses,
            training=training,
        )
        return model if observed is None else model.observing(observed)

    def _without_stand_ins(self, rows: Tensor, observed: Data | None) -> tuple[Tensor, int]:
        """NaN where a simulation gave a value such as -999, and the number of those."""
        compression = self.compression
        own = None if observed is None else own_values(compression, compression.known.summaries(observed))[0]
        marked = marked_rows(own_values(compression, rows), own)
        return rows.masked_fill(marked[:, None], torch.nan) if marked.any() else rows, int(marked.sum())

    def _references(
        self, simulations: Reduced, compressed: Compressed, cloud: SummaryCloud
    ) -> tuple[RawReference | None, RawReference | None]:
        """What the summaries leave of the raw data, and of their statistics as maps and catalogues."""
        rows = compressed.usable[: len(simulations.overview)].nonzero()[:, 0]

        def reference(values: Tensor, reader: Features | None) -> RawReference | None:
            found = RawReference.of(simulations.theta[rows], values, cloud.white(compressed.direct[rows]))
            return found and replace(found, overview=reader)

        raw = (
            reference(simulations.overview[rows], simulations.overview_features)
            if compressed.compressor.reduces
            else None
        )
        known = self.compression.known
        if not isinstance(known.features, ByPart) or known.stages:
            return raw, None
        columns = columns_of(group for group in known.features.groups if not group.is_values)
        return raw, reference(simulations.rows[rows][:, columns], Statistics.of(known.features)) if columns else None


def _versions() -> dict[str, str]:
    return {"torchdelfi": __version__} | {name: version(name) for name in ("torch", "numpy", "pyro-ppl")}
