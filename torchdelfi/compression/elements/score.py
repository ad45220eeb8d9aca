"""A candidate compressor that refines the best of the others, using a learned likelihood of the elements.

A thousand simulations hold hundreds of thousands of objects, readings or pixels, which is plenty to learn the density
of one. The sum of those log-densities is a composite likelihood (Lindsay 1988; Varin, Reid and Firth 2011). Its errors
cost information and not calibration, as the estimator still learns the density of its summaries.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Branches, Columns, Projection, through
from torchdelfi.compression.elements.density import ElementDensity
from torchdelfi.compression.elements.fit import ElementFit
from torchdelfi.compression.elements.training import fit_density
from torchdelfi.compression.emulation.best_fit import local_prior
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.tensors import thinned
from torchdelfi.features.elements import Elements
from torchdelfi.selection.rule import LIKELY, choose
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import quadratic_features, regress, with_constant

_BLEND_FOLDS = 8  # not leave-one-out, where a simulation's own influence on the fit would leak its parameters
_MOST_FOLDS = 4  # each fold costs a network; with four, each network sees three quarters of the simulations
# Training steps: the number for each simulation and each fold of the round's effort, the fewest in total, and the most
# for each fold.
_STEPS_A_SIMULATION, _FEWEST_STEPS, _MOST_STEPS = 0.15, 100, 500
_EPOCHS_A_FOLD = 0.5  # likewise the fewest passes over a catalogue's elements; maps gained nothing from the time
# The most elements and the fewest simulations used to compare with the other candidates.
_MOST_TRIED, _FEWEST_TRIED = 600_000, 300
_MOST_EXAMINED = 600  # simulations in the test of Gaussianity; enough to detect a departure that matters
_SHAPE = 0.2  # a skewness or an excess kurtosis below which a Gaussian score loses under a percent
_EXPLAINED = 0.1  # a moment carries under 0.05 nats if the parameters explain less than this fraction of its variance


@dataclass(frozen=True, eq=False)
class ElementScore:
    """A cross-fitted likelihood of the elements, with its estimates for a subset of the simulations.

    The search for an estimate is slow, so only that subset, the `trial`, is used to decide whether to adopt it.

    Attributes:
        fit: the stage that computes the estimates, with one member for each fold.
        task: all simulations.
        start: the compressor whose summaries initialise the search.
        fold: each simulation's fold, of shape (simulations,).
        tried: the indices of the subset, which lies near the posterior.
        outputs: the output of `fit` for the subset, each row from the member that was not trained on it.
        has_edge: whether any of the densities has a hard edge.
    """

    fit: ElementFit
    task: Task
    start: CrossFit
    fold: Tensor
    tried: Tensor
    outputs: Tensor
    has_edge: bool

    @classmethod
    def of(cls, task: Task, start: CrossFit, folds: int) -> "ElementScore | None":
        """Fit the densities of the elements, and compute the estimates for the trial subset.

        Args:
            task: the simulations.
            start: the compressor to refine, which must have summaries for every simulation.
            folds: the number of folds requested, which also scales the number of training steps.

        Returns:
            None unless the elements of some part depend on the parameters through more than the mean of a Gaussian.
        """
        if not (fitted := element_densities(task, folds)):
            return None
        fold, near = task.folds(min(folds, _MOST_FOLDS)), task.near.nonzero()[:, 0]
        densities, edges = zip(*fitted, strict=True)
        guess = _regression(start.summaries, task.points)
        fit = ElementFit(start.stages, guess, densities, *task.points.aminmax(dim=0))
        centre, precision = local_prior(task.points[near])
        fit = replace(fit, settled=len(centre) * fit.settled, centre=centre, precision=precision)
        size = 1 + sum(len(density.table(task.x[near[:1]])) for density in densities)
        tried = near[torch.linspace(0, len(near) - 1, min(len(near), max(_FEWEST_TRIED, _MOST_TRIED // size))).long()]
        score = cls(fit, task, start, fold, tried, start.summaries[:0], any(edges))
        return replace(score, outputs=score._held_out(tried))

    def _held_out(self, rows: Tensor) -> Tensor:
        """Return the out-of-fold output of `fit` for the simulations with the sorted indices `rows`."""
        folds = [(number, rows[self.fold[rows] == number]) for number in self.fold[rows].unique().tolist()]
        outputs = [self.fit.member(k).search(self.task.x[each], self.start.summaries[each]) for k, each in folds]
        return torch.cat(outputs)[torch.cat([each for _, each in folds]).argsort()]

    @property
    def trial(self) -> Task:
        """The subset of the task on which this candidate is compared with the others."""
        return self.task[self.tried]

    @property
    def estimates(self) -> Tensor:
        """The out-of-fold estimates, shaped like the task's `points`, with NaN outside the trial subset."""
        points = self.task.points
        return torch.full_like(points, torch.nan).index_put((self.tried,), self.outputs[:, : points.shape[1]])

    def on_trial(self) -> CrossFit:
        """Return summaries of the trial subset, with stages that act on the output of `fit`.

        They are the estimates, or the linear regression of the parameters on all outputs if that is more informative.
        The auxiliary outputs follow as optional summaries.
        """
        trial, outputs, size = self.trial, self.outputs, self.task.points.shape[1]
        points, columns = self.task.points[self.tried], torch.arange(outputs.shape[1], device=outputs.device)
        alone = CrossFit("", (Columns(columns[:size]),), outputs[:, :size])
        blended, fold = torch.empty_like(points), trial.folds(_BLEND_FOLDS)
        for held_out in (fold == number for number in fold.unique()):
            blended[held_out] = _regression(outputs[~held_out], points[~held_out])(outputs[held_out])
        blend = CrossFit(", blended with that", (_regression(outputs, points),), blended)
        best = choose([alone, blend], lambda fit: trial.information(fit.summaries), trial.groups, LIKELY)
        return CrossFit(
            f"{self.start.description}; from there, each simulation's best fit under a learned likelihood of its "
            f"elements{best.description}",
            (Branches((best.stages, (Columns(columns[size:]),))),),
            torch.cat([best.summaries, outputs[:, size:]], 1),
            optional=len(columns) - size,
        )

    def completed(self, fit: CrossFit) -> CrossFit:
        """Extend a result of `on_trial` to all simulations, with stages that act on the task's features."""
        summaries = fit.summaries.new_empty(len(self.task), fit.summaries.shape[1]).index_put(
            (self.tried,), fit.summaries
        )
        if len(others := torch.ones_like(self.task.near).index_fill(0, self.tried, False).nonzero()[:, 0]):
            summaries[others] = through(fit.stages, self._held_out(others))
        return CrossFit(fit.description, (self.fit, *fit.stages), summaries)


def element_densities(task: Task, folds: int) -> list[tuple[ElementDensity, bool]]:
    """Fit the density of each part that a Gaussian would not describe, as `fit_density` returns it.

    `folds` scales the number of training steps too.
    """
    steps = round(max(_FEWEST_STEPS, folds * min(_STEPS_A_SIMULATION * len(task), _MOST_STEPS)))
    fold = task.folds(min(folds, _MOST_FOLDS))
    examined = task[thinned(task.near.nonzero()[:, 0], _MOST_EXAMINED)]
    parts = [
        Elements.of(each, task.x, task.points)
        for each in task.arrangements
        if not (each.is_grid and is_plain(examined.x[:, each.columns.flatten()], examined.points))
    ]
    epochs = [(part, 0 if part.arrangement.is_grid else _EPOCHS_A_FOLD * folds) for part in parts if part]
    return [each for part, own in epochs if (each := fit_density(part, task, fold, steps, task.random, own))]


def _regression(summaries: Tensor, points: Tensor) -> Projection:
    """Return the least-squares affine map from `summaries` to `points`."""
    coefficients = regress(with_constant(z_scores(summaries)), points)[0]
    return Projection(summaries.mean(0), coefficients[1:] / spread(summaries)[:, None], coefficients[0])


def is_plain(values: Tensor, points: Tensor) -> bool:
    """Test whether values have Gaussian noise independent of the parameters, about a nearly quadratic mean.

    If so, the Gaussian score loses no information. The test uses the residuals' skewness, kurtosis, variance and
    covariance between neighbours.

    Args:
        values: of shape (simulations, values).
        points: the parameters, of shape (simulations, parameters).
    """
    values, points = thinned(values, _MOST_EXAMINED), z_scores(thinned(points, _MOST_EXAMINED))
    terms = quadratic_features(points, products=len(points) > 2 * (points.shape[1] + 2) ** 2)
    values = values[:, values.amax(0) > values.amin(0)]
    coefficients, left_out = regress(terms, values)
    z = z_scores(left_out.sign() * (left_out * (values - terms @ coefficients)).abs().sqrt())  # free of the leverage
    moments = torch.stack([each.mean(1) for each in (z**3, z**4 - 3, z * z, z * z.roll(1, 1))], 1)
    explained = 1 - regress(terms, moments)[1].var(0) / moments.var(0)
    return not ((moments[:, :2].mean(0).abs() > _SHAPE).any() or (explained > _EXPLAINED).any())
