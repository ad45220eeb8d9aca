"""The score of a learned likelihood of elements, as a candidate that builds on the best of the others.

A thousand simulations hold hundreds of thousands of objects, readings or pixels, which is plenty to learn the density
of one. The sum of those log-densities is a composite likelihood (Lindsay 1988; Varin, Reid and Firth 2011). Its errors
cost information and not calibration, as the estimator still learns the density of its summaries.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Branches, Columns, Projection, through
from torchdelfi.compression.elements.fit import ElementFit
from torchdelfi.compression.elements.training import fit_density
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.tensors import thinned
from torchdelfi.features.elements import Elements
from torchdelfi.selection.rule import LIKELY, choose
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import quadratic_features, regress, with_constant

_BLEND_FOLDS = 8  # and not one for each simulation, whose own pull on a fit would then give its parameters away
_MOST_FOLDS = 4  # each costs a network, which then sees three quarters of the simulations
# Of training, for each simulation and each fold that the round's effort asks for; the least, and the most for a fold.
_STEPS_A_SIMULATION, _FEWEST_STEPS, _MOST_STEPS = 0.15, 100, 500
_MOST_TRIED, _FEWEST_TRIED = 600_000, 300  # elements and simulations on which a choice is made
_MOST_EXAMINED = 600  # simulations, whose moments show a departure from a Gaussian that matters
_SHAPE = 0.2  # a skewness or an excess kurtosis below which a Gaussian score loses under a percent
_EXPLAINED = 0.1  # a moment with a smaller share of its variance due to the parameters tells under 0.05 nats


@dataclass(frozen=True, eq=False)
class ElementScore:
    """A likelihood of elements, fitted without each fold. Its search is slow, so a choice uses only the `trial`."""

    fit: ElementFit
    task: Task
    start: CrossFit
    fold: Tensor
    tried: Tensor  # the numbers of some simulations near the posterior
    outputs: Tensor  # of the search for those, each by the member that did not see it
    has_edge: bool

    @classmethod
    def of(cls, task: Task, start: CrossFit, folds: int) -> "ElementScore | None":
        """None unless some part has elements that depend on the parameters in more than a Gaussian's mean."""
        steps = round(max(_FEWEST_STEPS, folds * min(_STEPS_A_SIMULATION * len(task), _MOST_STEPS)))
        fold = task.folds(min(folds, _MOST_FOLDS))
        near = task.near.nonzero()[:, 0]
        examined = task[thinned(near, _MOST_EXAMINED)]
        parts = [
            Elements.of(each, task.x, task.points)
            for each in task.arrangements
            if not (each.is_grid and is_plain(examined.x[:, each.columns.flatten()], examined.points))
        ]
        fitted = [each for part in parts if part and (each := fit_density(part, task, fold, steps, task.random))]
        if not fitted:
            return None
        densities, edges = zip(*fitted, strict=True)
        fit = ElementFit(
            start.stages, _regression(start.summaries, task.points), densities, *task.points.aminmax(dim=0)
        )
        size = 1 + sum(len(density.table(task.x[near[:1]])) for density in densities)
        tried = near[torch.linspace(0, len(near) - 1, min(len(near), max(_FEWEST_TRIED, _MOST_TRIED // size))).long()]
        score = cls(fit, task, start, fold, tried, start.summaries[:0], any(edges))
        return replace(score, outputs=score._held_out(tried))

    def _held_out(self, rows: Tensor) -> Tensor:
        folds = [(number, rows[self.fold[rows] == number]) for number in self.fold[rows].unique().tolist()]
        outputs = [self.fit.member(k).search(self.task.x[each], self.start.summaries[each]) for k, each in folds]
        return torch.cat(outputs)[torch.cat([each for _, each in folds]).argsort()]

    @property
    def trial(self) -> Task:
        return self.task[self.tried]

    @property
    def estimates(self) -> Tensor:
        """Of the parameters, with NaN for the simulations that were not tried."""
        points = self.task.points
        return torch.full_like(points, torch.nan).index_put((self.tried,), self.outputs[:, : points.shape[1]])

    def on_trial(self) -> CrossFit:
        """The estimates, or their best linear blend with the other outputs. Those are optional summaries too."""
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
        """From a fit on the trial to one for all simulations."""
        summaries = fit.summaries.new_empty(len(self.task), fit.summaries.shape[1]).index_put(
            (self.tried,), fit.summaries
        )
        if len(others := torch.ones_like(self.task.near).index_fill(0, self.tried, False).nonzero()[:, 0]):
            summaries[others] = through(fit.stages, self._held_out(others))
        return CrossFit(fit.description, (self.fit, *fit.stages), summaries, is_guided=self.start.is_guided)


def _regression(summaries: Tensor, points: Tensor) -> Projection:
    coefficients = regress(with_constant(z_scores(summaries)), points)[0]
    return Projection(summaries.mean(0), coefficients[1:] / spread(summaries)[:, None], coefficients[0])


def is_plain(values: Tensor, points: Tensor) -> bool:
    """Whether values have Gaussian noise that ignores the parameters, about a mean that is nearly quadratic in them.

    The Gaussian score then misses nothing. The test is on the skewness, the kurtosis, the variance and the covariance
    of neighbours.
    """
    values, points = thinned(values, _MOST_EXAMINED), z_scores(thinned(points, _MOST_EXAMINED))
    terms = quadratic_features(points, products=len(points) > 2 * (points.shape[1] + 2) ** 2)
    values = values[:, values.amax(0) > values.amin(0)]
    coefficients, left_out = regress(terms, values)
    z = z_scores(left_out.sign() * (left_out * (values - terms @ coefficients)).abs().sqrt())  # free of the leverage
    moments = torch.stack([each.mean(1) for each in (z**3, z**4 - 3, z * z, z * z.roll(1, 1))], 1)
    explained = 1 - regress(terms, moments)[1].var(0) / moments.var(0)
    return not ((moments[:, :2].mean(0).abs() > _SHAPE).any() or (explained > _EXPLAINED).any())
