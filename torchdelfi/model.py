"""A trained model: a prior, a compressor and a likelihood, with what is needed to doubt them."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.compression.choose import supplied
from torchdelfi.compression.compressor import Compressor, Linearisation
from torchdelfi.core import limits
from torchdelfi.core.display import as_html, as_text
from torchdelfi.core.errors import CheckpointError, DelfiWarning, InputError
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.state import TRANSIENT, storable, to_device
from torchdelfi.core.tensors import Device, as_tensor, as_vector, finite_rows, in_chunks, resolve_device
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed
from torchdelfi.data.reading import many_simulations, observation
from torchdelfi.diagnostics import convergence
from torchdelfi.diagnostics.advice import Advice
from torchdelfi.diagnostics.finding import Finding
from torchdelfi.diagnostics.losses import Losses
from torchdelfi.diagnostics.misspecification import RawReference, SummaryCloud, predictive_finding
from torchdelfi.diagnostics.reach import Reach, region_finding
from torchdelfi.estimators import choose  # noqa: F401  (registers the estimators for loading)
from torchdelfi.estimators.gmm import JointMixture
from torchdelfi.estimators.likelihood import Likelihood, Training
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.io import checkpoint
from torchdelfi.posterior.many import Posteriors
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.simulation.forms import ArrayFunction


@storable("record")
@dataclass(frozen=True, eq=False)
class Record:
    """How a model came about."""

    seed: int
    simulations: int
    versions: dict[str, str]
    failures: int = 0
    rounds: int = 1
    moves: tuple[float, ...] = ()  # of the posterior from each round to the next, in nats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    lost: int = 0
    groups: int = 0  # of rows that share a run, if there are any
    seconds: dict[str, float] = field(default_factory=dict, metadata=TRANSIENT)


@storable("model")
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `train`, `fit` and `load` return."""

    prior: Prior
    compressor: Compressor
    estimator: Estimator
    likelihood: Likelihood
    fisher: Linearisation | None
    cloud: SummaryCloud
    raw: RawReference | None
    record: Record
    observed: Tensor | None = None  # its values in a row
    observed_summary: Tensor | None = None
    proposal: Proposal | None = None  # of the last round
    observed_lengths: tuple[int, ...] = ()  # of the parts whose length varies
    statistics: RawReference | None = None  # as `raw`, for the statistics of maps and catalogues
    losses: Losses | None = None
    reach: Reach | None = None  # of a pre-run suite
    training: Training | None = field(default=None, metadata=TRANSIENT)

    @property
    def device(self) -> torch.device:
        return self.cloud.centre.device

    @property
    def layout(self) -> Layout:
        assert self.compressor.layout is not None
        return self.compressor.layout

    @property
    def advice(self) -> Advice:
        return Advice(can_simulate=self.reach is None)

    def region_finding(self, samples: Tensor) -> Finding:
        return region_finding(samples, self.prior, self.proposal, self.reach)

    def observing(self, data: Data) -> "Model":
        """With an observation of its own, which is in the layout."""
        values, lengths = data.packed()
        observed, own_lengths = values.to(self.device, torch.float64), tuple(lengths[:, 0].tolist())
        return replace(self, observed=observed, observed_lengths=own_lengths, observed_summary=self._summary(data))

    def posterior(
        self,
        observed: Any = None,
        *,
        prior: Any = None,
        log_likelihood: Callable[..., Any] | None = None,
        seed: int | None = None,
    ) -> Posterior:
        """The posterior of an observation, with the quick checks. It needs no new simulations.

        Args:
            observed: raw data in a simulation's form, by default those given in training. Names are matched, and a
                flat vector of the right size will do.
            prior: replaces the model's own, and must lie within it.
            log_likelihood: an external one to multiply by, from theta of shape (rows, parameters) to (rows,).
            seed: of the sampler, by default that of training.
        """
        data, summary = self._observation(observed)
        seed = self._seed(seed)
        external = None if log_likelihood is None else _external(log_likelihood, self.device)
        chosen = self.prior if prior is None else self._narrower(prior)
        posterior = Posterior(chosen, self.likelihood, summary, seed, external)
        posterior.findings = self._findings(posterior, data, Random(derive(seed, "checks"), self.device))
        doubts = [finding.message for finding in posterior.findings if finding.passed is False]
        posterior.warnings = [*doubts, *self.record.warnings]
        for doubt in doubts:
            warnings.warn(doubt, DelfiWarning, stacklevel=2)
        return posterior

    def posteriors(self, observed: Any, *, prior: Any = None, seed: int | None = None) -> Posteriors:
        """The posteriors of many observations, far faster than one by one, and without the quick checks.

        Args:
            observed: raw data with one more axis in front, or a list of observations, as `fit` takes simulations.
            prior, seed: as in `posterior`.

        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 500)
        >>> model.posteriors([[-2.0], [0.0], [2.0]]).sample((100,)).shape
        torch.Size([3, 100, 1])
        """
        data = conformed(many_simulations(observed, "the observations"), self.layout, "each observation")
        summaries = self.compressor.summaries(data)
        if not finite_rows(summaries).all():
            raise InputError(f"observation {int((~finite_rows(summaries)).nonzero()[0])} has NaN or infinity")
        chosen = self.prior if prior is None else self._narrower(prior)
        return Posteriors(chosen, self.likelihood, summaries, self._seed(seed))

    def _seed(self, seed: int | None) -> int:
        return limits.count(self.record.seed if seed is None else seed, "seed", 0, limits.SEED)

    def log_likelihood(self, theta: Any, observed: Any = None) -> Tensor:
        """The learned ln P(summary | theta), differentiable in theta, for any leading shape."""
        points = self.prior.check(theta, self.device)
        rows = points.reshape(-1, len(self.prior))
        summaries = self._observation(observed)[1].expand(len(rows), -1)
        return in_chunks(self.likelihood.log_prob, summaries, rows).reshape(points.shape[:-1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, whole or not at all. It holds no code and no pickle."""
        checkpoint.write(Path(path), "model", self)

    def _observation(self, observed: Any) -> tuple[Data, Tensor]:
        """The data in the layout, and their summaries. The model's own need no code of the user's."""
        if self.observed is not None and self.observed_summary is not None:
            lengths = torch.from_numpy(np.array(self.observed_lengths, np.int64).reshape(-1, 1))
            own = Data.restore(self.layout, self.observed, lengths)
            data = own if observed is None else observation(observed, self.layout)
            if all(np.array_equal(given[0], kept[0]) for given, kept in zip(data.parts, own.parts, strict=True)):
                return data, self.observed_summary
        elif observed is None:
            raise InputError("this model was trained without an observation, so it needs one")
        else:
            data = observation(observed, self.layout)
        return data, self._summary(data)

    def _summary(self, data: Data) -> Tensor:
        return as_vector(self.compressor.summaries(data), "the observation's summary", None, self.device)

    def _narrower(self, prior: Any) -> Prior:
        names = self.prior.names
        if isinstance(prior, Mapping) or getattr(prior, "names", ("theta_1",))[0] != "theta_1":
            new = Prior(prior).ordered(names)
        else:
            new = Prior(prior, names)
        slack = 1e-6 * self.prior.moments[1].diagonal().sqrt()
        wider = (new.low < self.prior.low - slack) | (new.high > self.prior.high + slack)
        if wider.any():
            raise InputError(f"the new prior of {names[int(wider.nonzero()[0])]} reaches beyond the one in training")
        return Prior(new, labels=self.prior.labels | new.labels)

    def _findings(self, posterior: Posterior, data: Data, random: Random) -> list[Finding]:
        findings = [self.cloud.finding(posterior.summary), predictive_finding(posterior, self.likelihood, random)]
        if references := [own for own in (self.raw, self.statistics) if own is not None]:
            of_the_data = [own.finding(data, self.cloud.white(posterior.summary[None])) for own in references]
            findings.append(min(of_the_data, key=lambda finding: (False, True, None).index(finding.passed)))
        findings += [self.region_finding(posterior.survey)]
        findings += [convergence.members_finding(posterior, self.advice), convergence.sampler_finding(posterior)]
        if self.losses is not None:
            findings.append(self.losses.finding(posterior))
        if (unlearned := self.compressor.unlearned) is not None:
            findings.append(convergence.compressor_finding(unlearned, len(self.prior), self.advice))
        if self.record.moves and posterior.summary is self.observed_summary:
            findings.append(convergence.rounds_finding(self.record.moves, posterior, unlearned, self.advice))
        return findings

    def describe(self) -> list[tuple[str, str]]:
        record = self.record
        lost = f", {record.lost:,} lost" * bool(record.lost)
        groups = f" from {record.groups:,} independent runs" * bool(record.groups)
        return [
            ("parameters", ", ".join(self.prior.names)),
            (
                "simulations",
                f"{record.simulations:,}{groups} in {record.rounds} round(s), {record.failures:,} failed{lost}",
            ),
            ("data", str(self.layout)),
            ("summaries", str(len(self.cloud.centre))),
            ("compressor", self.compressor.description),
            ("estimator", self.likelihood.description),
            *(("note", note) for note in record.notes),
        ]

    def __repr__(self) -> str:
        return as_text("Model", self.describe())

    def _repr_html_(self) -> str:
        return as_html("Model", self.describe())


def _external(log_likelihood: Callable[..., Any], device: torch.device) -> Callable[[Tensor], Tensor]:
    function = ArrayFunction(log_likelihood, device)

    def evaluate(theta: Tensor) -> Tensor:
        values = as_tensor(function(theta.detach().cpu().numpy()), "the external log-likelihood", device)
        if values.numel() != len(theta):
            raise InputError(
                f"log_likelihood must give one value for each of {len(theta)} rows, got shape {tuple(values.shape)}"
            )
        return values.reshape(-1)

    return evaluate


def load(path: str | os.PathLike[str], device: Device = "cpu", *, compressor: Any = None, prior: Any = None) -> Model:
    """Read a checkpoint.

    A checkpoint holds no code. A model that compresses with a function of yours needs it again as `compressor` for
    new observations, and one whose prior has a distribution class of yours needs that `prior`.
    """
    resolved = resolve_device(device)
    model = checkpoint.read(Path(path), "model", resolved)
    if not (isinstance(model, Model) and isinstance(model.compressor, Compressor)):
        raise CheckpointError(f"{path} is damaged: it does not hold a model")
    model = replace(model, compressor=to_device(model.compressor, resolved))
    if compressor is not None:
        model = replace(model, compressor=supplied(model.compressor, compressor))
    if prior is not None:
        own = model.prior.supplied(as_parameters(prior).inferred)
        density = model.likelihood.density
        density = replace(density, prior=own) if isinstance(density, JointMixture) else density
        proposal = model.proposal and replace(model.proposal, prior=own)
        model = replace(model, prior=own, proposal=proposal, likelihood=replace(model.likelihood, density=density))
    return model
