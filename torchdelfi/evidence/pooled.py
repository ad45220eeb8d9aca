"""The simulations of all models in one table, in which the choice of model is one more categorical parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.learning import read_by
from torchdelfi.compression.protocol import Task
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import numbered
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations
from torchdelfi.core.state import alike
from torchdelfi.core.tensors import finite_rows, thinned
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.matching import conformed
from torchdelfi.evidence.contender import Contender
from torchdelfi.features.by_part import ByPart, FeatureSet
from torchdelfi.features.protocol import VALUES
from torchdelfi.stats.coordinates import logarithms, wide_columns, with_indicators
from torchdelfi.stats.linalg import cholesky
from torchdelfi.stats.moments import covariance, independent_columns, spread
from torchdelfi.stats.outliers import outlying_rows
from torchdelfi.stats.regression import LeastSquares, with_constant

_MOST_ROWS = 12_000  # of all models, which bounds the time; they calibrate ln B to about 0.15
_FEWEST_NEAR = 50  # simulations of each model, below which no fit can be tested
_MOST_CHANGE = 0.1  # of a summary's variance; were all of it a bias, it would move ln B by 0.3 for each sigma


@dataclass(frozen=True, eq=False)
class Pooled:
    """The successful simulations of all models, followed by the observation as the last row.

    Attributes:
        contenders: the models.
        reader: the part of one model's compressor that was not learned, by which all rows are read.
        rows: their features and context. `theta` has no columns, and the observation is not `near`.
        model: the index of the model of each simulation, of shape (simulations,).
        theta: each model's parameters of its own simulations.
        own: each model's own summaries of all rows, of shape (rows, any).
        log_shares: the log of the share of each model's simulations that is in the table.
        refits: for each model, the change in its summaries of its own simulations when they are not cross-fitted.
    """

    contenders: tuple[Contender, ...]
    reader: Compressor
    rows: Simulations
    model: Tensor
    theta: tuple[Tensor, ...]
    own: tuple[Tensor, ...]
    log_shares: Tensor
    refits: tuple[Tensor, ...]

    @classmethod
    def of(cls, named: Mapping[str, Contender]) -> "Pooled":
        """Pool the simulations of the models, reduced to common features and to each model's summaries."""
        contenders = tuple(named.values())
        compressors = [each.model.compressor for each in contenders]
        reader = replace(max(compressors, key=lambda each: isinstance(each.features, ByPart)), stages=(), fisher=None)
        observed = _shared_observation(named, reader)
        most = _MOST_ROWS // len(contenders)
        parts = [_read(name, each, reader, compressors, most) for name, each in named.items()]
        last = [reader.summaries(observed).packed(), *(each.posterior.summaries.x for each in contenders)]
        features, *own = (torch.cat([*(part.tables[place] for part in parts), row]) for place, row in enumerate(last))
        model = torch.cat([torch.full_like(part.groups, place) for place, part in enumerate(parts)])
        groups = numbered(torch.cat([part.groups for part in parts]))
        near = torch.cat([each.is_near(part.theta) for each, part in zip(contenders, parts, strict=True)])
        further = {"groups": torch.cat([groups, groups.max()[None] + 1]), "near": torch.cat([near, near[:1] & False])}
        rows = Simulations.of(features[:, :0], reader.unpacked(features), **further)
        for place, name in enumerate(named):
            if (count := int(near[model == place].sum())) < _FEWEST_NEAR:
                raise InputError(
                    f"only {count} simulations of {name} lie near its posterior, and a comparison needs {_FEWEST_NEAR}"
                )
        shares = features.new_tensor([part.share for part in parts])
        theta, refits = tuple(part.theta for part in parts), tuple(part.refit for part in parts)
        return cls(contenders, reader, rows, model, theta, tuple(own), shares.log(), refits)

    @property
    def near(self) -> Tensor:
        """A mask (simulations,) of those near the posterior of their own model."""
        return self.rows.near[:-1]

    def impartial_summaries(self, points: Tensor) -> Tensor:
        """Return the combinations (rows, any) of all models' summaries that do not betray who learned them.

        A model's own simulations have cross-fitted summaries, but the other rows have those of its final compressor.
        Two models' summaries are nearly collinear, so in their differences that alone could tell the models apart.

        Args:
            points: the regressors of the simulations, of shape (simulations, any).
        """
        own = torch.cat(self.own, 1)
        kept = independent_columns(own[:-1][self.near])
        noise = covariance(LeastSquares(with_constant(points[self.near])).residuals(own[:-1][self.near][:, kept]))
        whiten = torch.linalg.inv(cholesky(noise)).T
        changes = torch.block_diag(*self.refits)[self.near][:, kept] @ whiten
        shares, axes = torch.linalg.eigh(changes.T @ changes * len(self.contenders) / len(changes))
        return own[:, kept] @ whiten @ axes[:, shares < _MOST_CHANGE]

    @cached_property
    def known(self) -> Tensor:
        """The short known quantities (rows, any) that vary, which are regressors beside the parameters."""
        known, conditions = self.reader.known, self.reader.conditions
        if known is None or conditions is None:
            return self.rows.x[:, :0]
        short = conditions.standard(self.rows.context.known)[:, : known.short]
        return short[:, independent_columns(short[:-1])]

    @cached_property
    def _columns(self) -> tuple[list[list[int]], Tensor]:
        """The place of each model's regressors among those of all, and the values (models, regressors) of the rest.

        A continuous parameter has one place in all models that have its name, so that they share what they have in
        common. A model that lacks it gets the value at which it is fixed, or else a typical one.
        """
        usual: dict[object, float] = {}
        keys = []
        for place, (each, theta) in enumerate(zip(self.contenders, self.theta, strict=True)):
            prior = each.model.prior
            medians = prior.regressors(theta[self.near[self.model == place]]).median(0).values.tolist()
            plain = {i: name for i, name in enumerate(prior.names) if name not in (*prior.periodic, *prior.discrete)}
            keys.append([plain.get(i, (place, i)) for i in range(len(medians))])
            usual = usual | {key: value for key, value in zip(keys[-1], medians, strict=True) if key not in usual}
        fills = [[each.model.fixed.get(str(key), value) for key, value in usual.items()] for each in self.contenders]
        return [[list(usual).index(key) for key in own] for own in keys], self.rows.x.new_tensor(fills)

    def _unscaled(self, model: int, theta: Tensor, rows: Tensor) -> Tensor:
        places, fills = self._columns
        union = fills[model].repeat(len(theta), 1)
        union[:, places[model]] = self.contenders[model].model.prior.regressors(theta)
        choice, values = torch.full_like(theta[:, :1], model), torch.arange(len(self.contenders), device=theta.device)
        return torch.cat([union, with_indicators(choice, choice, ((0, values),)), self.known[rows]], 1)

    @cached_property
    def _scaling(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A mask of the logarithmic regressors, their centre and scale, and the scaled ones of all simulations."""
        of_each = enumerate(self.theta)
        values = torch.cat([self._unscaled(i, theta, (self.model == i).nonzero()[:, 0]) for i, theta in of_each])
        values = logarithms(values, wide := wide_columns(values))
        return wide, values.mean(0), spread(values), (values - values.mean(0)) / spread(values)

    def points(self, model: int, theta: Tensor, rows: Tensor) -> Tensor:
        """Return standardised regressors (tests, draws, any), from a model's `theta` (tests, draws, parameters).

        They are the parameters of all models, the indicators of the model, and the known quantities of the `rows`.
        """
        wide, centre, scale, points = self._scaling
        values = self._unscaled(model, theta.flatten(0, 1), rows.repeat_interleave(theta.shape[1]))
        return ((logarithms(values, wide) - centre) / scale).clamp(*points.aminmax(dim=0)).unflatten(0, theta.shape[:2])

    def task(self, random: Random) -> Task:
        """Return the simulations as the training set of a compressor, with their `points` as its parameters."""
        table = replace(self.rows[:-1], theta=self._scaling[3], context=Context.empty(self.model[:, None].double()))
        whole = FeatureSet("the data as a vector", VALUES, 0, table.x.shape[1])
        task = Task(**table.fields(), feature_sets=(whole,), random=random)
        return read_by(self.reader.features, task) if isinstance(self.reader.features, ByPart) else task


@dataclass(frozen=True, eq=False)
class _Part:
    """One model's simulations: their features and each model's summaries as `tables`, and their `share` of all."""

    theta: Tensor
    groups: Tensor
    tables: list[Tensor]
    share: float
    refit: Tensor


def _read(name: str, contender: Contender, reader: Compressor, compressors: list[Compressor], most: int) -> _Part:
    """Reduce up to `most` of one model's simulations by the reader and by every compressor, and drop the failures."""
    theta, training = contender.theta, contender.model.training
    wanted = thinned(torch.arange(len(theta), device="cpu"), most)
    places, pieces = [], []
    for rows, data in contender.chunks():
        if (is_wanted := torch.isin(rows, wanted)).any():
            found = [each.summaries(_conformed(data[is_wanted.numpy()], each, name)) for each in (reader, *compressors)]
            tables = [found[0].packed(), *(each.x for each in found[1:])]
            is_sound = torch.stack([finite_rows(table) for table in tables]).all(0)
            if is_sound.any():
                places.append(rows[is_wanted].to(theta.device)[is_sound])
                pieces.append([table[is_sound] for table in tables])
    rows, order = torch.cat(places).sort()
    tables = [torch.cat(each)[order] for each in zip(*pieces, strict=True)]
    kept = ~outlying_rows(theta[rows], tables[0])
    place = 1 + compressors.index(contender.model.compressor)
    final = tables[place]
    if training is not None and alike(training.theta, theta):  # then it has the cross-fitted summaries
        tables[place], kept = training.x[rows], training.successful[rows]
    rows, refit = rows[kept], (final - tables[place])[kept]
    return _Part(theta[rows], contender.groups[rows], [each[kept] for each in tables], len(wanted) / len(theta), refit)


def _conformed(data: Data, compressor: Compressor, name: str) -> Data:
    assert compressor.layout is not None
    markers = {str(part.name): part.gaps for part in compressor.layout.parts} if compressor.layout.has_gaps else ()
    return conformed(with_gaps(data, markers), compressor.layout, f"a simulation of {name}, beside the other models',")


def _shared_observation(named: Mapping[str, Contender], reader: Compressor) -> Data:
    """Return the observation in the reader's layout, or raise `InputError` unless all models have the same."""
    (first, reference), *others = named.items()
    ours = reference.posterior.data
    for name, each in others:
        theirs, known = each.posterior.data, (reference.model.compressor.known, each.model.compressor.known)
        if set(ours.layout.omissions()) != set(theirs.layout.omissions()) or not alike(
            *(data.packed()[0].double().flatten().sort().values for data in (ours, theirs))
        ):
            raise InputError(f"{first} and {name} have different observations or scale cuts, so they do not compare")
        if len({frozenset(own.names if own else ()) for own in known}) > 1:
            raise InputError(f"{first} and {name} differ in what is given, so they do not compare")
    return next(each.posterior.data for each in named.values() if each.model.layout is reader.layout)
