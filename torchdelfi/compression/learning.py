"""Fitting of the learned part of a compressor to all simulations so far."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchdelfi.compression import user_network
from torchdelfi.compression.candidates.best import fit_best_candidate
from torchdelfi.compression.candidates.neural import halved, teaching_half
from torchdelfi.compression.choice import Choice
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.conditions import learn_conditions
from torchdelfi.compression.consistency import require_consistent
from torchdelfi.compression.protocol import Task
from torchdelfi.compression.schema import PILOT, Schema
from torchdelfi.compression.seeded.trend import EmulatedTrend
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations, Summaries
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.features.by_part import ByPart, FeatureSet, columns_of
from torchdelfi.features.protocol import SAMPLE, VALUES
from torchdelfi.selection.effort import FULL, Effort
from torchdelfi.stats.moments import independent_columns
from torchdelfi.stats.outliers import outlying_rows, repeated_rows

_MOST_OUTLIERS = 0.1  # the largest fraction of the rows that may be discarded as outliers


@dataclass(frozen=True, eq=False)
class Compressed:
    """A fitted compressor, with its summaries of the training simulations.

    Attributes:
        compressor: the complete map from data to summaries.
        usable: a mask of the rows that a density estimator may use.
        summaries: the input of the density estimator. If they are learned, those of the usable rows are cross-fitted.
        trend: an emulator's prediction of the summaries, if there is one.
    """

    compressor: Compressor
    usable: Tensor
    summaries: Summaries
    trend: EmulatedTrend | None = None

    def direct(self, known: Compressor, reduced: Summaries) -> Summaries:
        """Return the summaries that the final compressor gives, which are not cross-fitted.

        Args:
            known: the first part of the compressor, which is fixed before training.
            reduced: the output of that part.
        """
        rest = replace(self.compressor, stages=self.compressor.stages[len(known.stages) :])
        return rest.unpacked(in_chunks(rest.rows, reduced.packed()))


def own_values(first: Compressor, reduced: Summaries) -> Tensor:
    """Return the columns in which an extreme value suggests a failed simulation.

    Built-in statistics are excluded, and so are values with coded gaps. `reduced` is the output of `first`, the fixed
    first part of the compressor.
    """
    features = first.features
    if not isinstance(features, ByPart) or first.stages:
        return reduced.x[:, :0] if reduced.context.has_gaps else reduced.x
    return reduced.x[:, columns_of(group for group in features.groups if group.is_values)]


def uncompressed(first: Compressor, simulations: Simulations, most: int) -> Compressed | None:
    """Return the data's own values as summaries, or None if the features lack some or there are more than `most`."""
    features = first.features
    if not isinstance(features, ByPart) or not features.is_whole or first.stages or first.known is not None:
        return None
    if not 0 < len(columns := columns_of(group for group in features.groups if group.is_values)) <= most:
        return None
    compressor = replace(first.keeping(torch.tensor(columns, device=simulations.device)), description="no compression")
    summaries = Summaries.plain(simulations.x[:, columns]).failing(~simulations.successful)
    return _without_redundant(
        Compressed(compressor, torch.ones_like(simulations.near), summaries), summaries.successful
    )


def learn_compressor(
    spec: CompressionSpec,
    schema: Schema,
    simulations: Simulations,
    random: Random,
    effort: Effort,
) -> Compressed:
    """Fit the learned part of the compressor, and return the whole with its summaries of the simulations.

    Args:
        spec: the user's options.
        schema: its compressor is the fixed first part, which produced the rows of `simulations`.
        simulations: the training set.
        random: the source of every random choice.
        effort: the computational budget of the fit.
    """
    theta, successful, first = simulations.theta, simulations.successful, schema.compressor
    limits.count(
        int(successful.sum()), "the number of successful simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS
    )
    successful[successful.clone()] = ~_outliers(theta[successful], own_values(first, simulations)[successful])
    coded = replace(simulations, theta=spec.parameters.inferred.regressors(theta))
    task = Task(**coded.fields(), feature_sets=(), random=random)
    if (known := first.known) is None:
        return _compress(spec, first, task, successful, effort)

    independent = successful & leaders(simulations.groups)
    conditions = learn_conditions(
        known, first.conditions, simulations[independent], theta[independent], spec.parameters.inferred.names
    )
    filled = conditions(simulations)
    short = conditions.standard(filled.context.known)[:, : known.short]
    context = replace(Context.empty(short), known=short[:, independent_columns(short[successful])])
    result = _compress(spec, first, replace(task, x=filled.x, context=context), successful, effort)
    summaries = Summaries(result.summaries.x, filled.context)
    summaries = summaries.failing(~finite_rows(summaries.packed()))
    return Compressed(replace(result.compressor, conditions=conditions), result.usable, summaries)


def _outliers(theta: Tensor, values: Tensor) -> Tensor:
    """Return a mask of the outlying rows. It marks none if there are many, as they are then the noise's tails."""
    is_outlier = outlying_rows(theta, values)
    return is_outlier & (is_outlier.double().mean() <= _MOST_OUTLIERS)


def _compress(spec: CompressionSpec, first: Compressor, whole: Task, successful: Tensor, effort: Effort) -> Compressed:
    """Learn a compressor from the `successful` rows if one is needed, and summarise every row of `whole`."""
    rows, known = whole.x, first.known
    if not (rows[successful] != rows[successful][0]).any():
        raise InputError("every simulation gave the same output, so there is nothing to learn from")
    if not spec.learns(rows.shape[1], known, first.features):
        result = Compressed(first, torch.ones_like(successful), Summaries.plain(rows))
        return result if known and known.coded else _without_redundant(result, successful)

    task = replace(whole[successful], places=None)
    learned, cross_fitted = _fit_method(spec.choice, first, task, effort)
    if effort == FULL:
        require_consistent(learned.stages, task, cross_fitted, learned.description)
    unseen = successful.nonzero()[finite_rows(cross_fitted), 0]
    usable = torch.full_like(successful, len(unseen) == int(successful.sum()))
    usable[unseen] = usable[(~successful).nonzero()[1::2, 0]] = True  # failures are thinned too, which keeps their rate
    # The learned part's description names the built-in features that it kept, so the first part needs none.
    first = replace(first, description="") if spec.choice.function is None else first
    summaries = rows.new_full((len(rows), cross_fitted.shape[1]), torch.nan).index_put((successful,), cross_fitted)
    # Data that often repeat, such as an empty catalogue, must have the one summary that an observation of them gets.
    if (others := finite_rows(rows).index_fill(0, unseen, False) | repeated_rows(rows)).any():
        summaries[others] = in_chunks(learned.rows, rows[others])
    return _without_redundant(
        Compressed(first.then(to_device(learned, rows.device)), usable, Summaries.plain(summaries)), successful
    )


def _fit_method(choice: Choice, first: Compressor, task: Task, effort: Effort) -> tuple[Compressor, Tensor]:
    """Fit the chosen method. Return the learned part of the compressor, and the cross-fitted summaries."""
    method, function = choice.method, choice.function
    layout, rows = first.layout if function is None else function.output_layout, task.x
    assert layout is not None
    if isinstance(method, nn.Module):
        taught, theta = teaching_half(task.groups), task.theta
        network, head, unseen = user_network.train_network(
            method, layout, theta, rows, task.groups, taught, task.random
        )
        fit = halved(f"the network {network.name}", (network, head), taught, unseen)
        return Compressor(fit.description, fit.stages, device=rows.device), fit.summaries

    assert isinstance(method, str)
    if isinstance(first.features, ByPart):
        return fit_best_candidate(method, read_by(first.features, task), effort)
    if function is None or method == "linear":
        whole = FeatureSet("the data as a vector", VALUES, 0, rows.shape[1])
        return fit_best_candidate(method, replace(task, feature_sets=(whole,)), effort)
    # What the user's function returns may itself be a series or a map.
    reading = reading_of(rows, layout)
    assert isinstance(reading.features, ByPart)
    task = read_by(reading.features, replace(task, x=reading(rows)))
    learned, summaries = fit_best_candidate(method, task, effort)
    return replace(learned, stages=(reading, *learned.stages)), summaries


def read_by(features: ByPart, task: Task) -> Task:
    """Return the task annotated with the feature sets and the arrangements of `features`, which produced its `x`."""
    feature_sets = tuple(group for group in features.groups if group.words != SAMPLE)
    arrangements = to_device(features.arrangements, task.x.device)
    return replace(task, feature_sets=feature_sets, arrangements=arrangements, is_whole=features.is_whole)


def reading_of(rows: Tensor, layout: Layout) -> Compressor:
    """Return a compressor that only computes the built-in features of flattened data with the given layout.

    The kinds of features are inferred from the first few of the `rows`, of shape (simulations, values).
    """
    return Compressor("", features=ByPart.of(Data.of_rows(rows[:PILOT], layout)), layout=layout, device=rows.device)


def _without_redundant(result: Compressed, successful: Tensor) -> Compressed:
    """Drop the summaries that are constant or linearly dependent, which would make every covariance singular."""
    summaries, finite = result.summaries.x, result.summaries.successful
    kept, compressor = independent_columns(summaries[successful & result.usable & finite]), result.compressor
    if not kept.all():
        dropped = f", without {int((~kept).sum())} constant or redundant column(s)"
        compressor = replace(compressor.keeping(kept), description=compressor.description + dropped)
    return replace(result, compressor=compressor, summaries=Summaries.plain(summaries[:, kept]).failing(~finite))
