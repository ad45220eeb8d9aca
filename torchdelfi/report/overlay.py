"""Several results side by side: one triangle plot, one table, and the shifts between them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchdelfi.chains.chain import Chain
from torchdelfi.chains.preparing import whole_chain
from torchdelfi.core.display import as_html, as_latex, as_markdown, constraint_text, figure, latex_number, latex_text
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.tensors import CPU
from torchdelfi.io.chains import label
from torchdelfi.model.model import Model
from torchdelfi.posterior.summary import one_sided_limits, unwrapped
from torchdelfi.priors.prior import Prior
from torchdelfi.report import plots
from torchdelfi.stats.moments import discrete_columns

_RESAMPLED = 20_000  # equally weighted samples of a weighted chain


class Overlay:
    """What `overlay` returns.

    Attributes:
        shifts: for each result after the first, by its name, and for each parameter that it shares with the first: its
            mean less the first's, in standard deviations of the first.
    """

    def __init__(self, chains: Mapping[str, Chain], hides_values: bool = False) -> None:
        """If it `hides_values`, each parameter is counted from the first mean that it has."""
        names = list(dict.fromkeys(name for chain in chains.values() for name in chain.names or ()))
        if hides_values:  # no offset hides the probabilities of a discrete parameter
            is_discrete = discrete_columns(torch.cat([_columns(chain, names) for chain in chains.values()]))
            if not (names := [name for name, hidden in zip(names, is_discrete, strict=True) if not hidden]):
                raise InputError("these runs are blind and all their parameters are discrete; unblind them first")
        self._samples = {title: _columns(chain, names) for title, chain in chains.items()}
        self._bounds = {title: {} if hides_values else dict(chain.bounds) for title, chain in chains.items()}
        labels = {name: text for chain in reversed(list(chains.values())) for name, text in chain.labels.items()}
        for place, name in enumerate(names):
            title, chain = next((title, chain) for title, chain in chains.items() if name in (chain.names or ()))
            circle = _box([name], [chain.bounds], self._samples[title][:, [place]])
            circle = Prior(circle, periodic=[name] * (name in chain.periodic))
            like = self._samples[title][:, [place]].clone()
            origin = unwrapped(like, circle).mean() * hides_values
            for rows in self._samples.values():
                rows[:, [place]] = unwrapped(rows[:, [place]], circle, like) - origin
        box = _box(names, list(self._bounds.values()), torch.cat(list(self._samples.values())))
        self._prior = Prior(box, labels={name: text for name, text in labels.items() if name in names})
        self._prior = plots.as_offsets(self._prior) if hides_values else self._prior

        (_, first), *others = self._samples.items()
        shifts = {title: ((rows.mean(0) - first.mean(0)) / first.std(0)).tolist() for title, rows in others}
        self.shifts = {
            title: {name: shift for name, shift in zip(names, own, strict=True) if math.isfinite(shift)}
            for title, own in shifts.items()
        }
        if lone := [title for title, own in self.shifts.items() if not own]:
            raise InputError(f"{lone[0]} shares no parameter with {next(iter(chains))}; they are matched by name")

    def plot(self, parameters: Sequence[str] | None = None, truths: Mapping[str, float] | None = None) -> Figure:
        """The triangle plot, in which the first result is filled. The arguments are those of `Posterior.plot`."""
        return plots.triangle(self._samples, self._prior, None, parameters, truths)

    def table(self, format: str = "markdown") -> str:
        """A row for each parameter and a column for each result, with its shifts; as "markdown" or "latex"."""
        if format not in ("markdown", "latex"):
            raise unknown("format", format, ("markdown", "latex"))
        rows = self._rows()
        if format == "markdown":
            header = ["parameter", *(title.replace("|", r"\|") for title in self._samples)]
            return as_markdown(header, [[name, *cells] for name, cells in rows.items()])
        cells = ([f"${label(self._prior, name)}$", *map(latex_number, own)] for name, own in rows.items())
        return as_latex(["Parameter", *map(latex_text, self._samples)], list(cells))

    def _rows(self) -> dict[str, list[str]]:
        def cell(title: str, name: str, values: Tensor) -> str:
            if values.isnan().any():
                return "–"
            figures = {"mean": float(values.mean()), "std": float(values.std())}
            if not discrete_columns(values[:, None]):
                figures |= one_sided_limits(values, *_edges(self._bounds[title].get(name)))
            text = constraint_text(figures)
            shift = self.shifts.get(title, {}).get(name)
            return text if shift is None else f"{text} ({figure(shift, 1, '+')} σ)"

        return {
            name: [cell(title, name, rows[:, place]) for title, rows in self._samples.items()]
            for place, name in enumerate(self._prior.names)
        }

    def __repr__(self) -> str:
        return self.table().rstrip()

    def _repr_html_(self) -> str:
        return as_html("Overlay", [("", *self._samples), *((name, *cells) for name, cells in self._rows().items())])


def _columns(chain: Chain, names: Sequence[str]) -> Tensor:
    """Equally weighted, with NaN for a parameter that it lacks."""
    samples, own = chain.samples, list(chain.names or ())
    if chain.weights is not None and np.ptp(chain.weights):
        levels = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        samples = samples[np.searchsorted(chain.weights.cumsum() / chain.weights.sum(), levels)]
    columns = [samples[:, own.index(name)] if name in own else np.full(len(samples), np.nan) for name in names]
    return torch.from_numpy(np.column_stack(columns).astype(float))


def _edges(bounds: Any) -> tuple[float, float]:
    low, high = bounds or (None, None)
    return -math.inf if low is None else low, math.inf if high is None else high


def _box(names: Sequence[str], bounds: Sequence[Mapping[str, Any]], samples: Tensor) -> Prior:
    """A prior that only names the columns, and has the widest of their bounds that hold the samples."""
    edges = [[_edges(each[name]) for each in bounds if name in each] or [_edges(None)] for name in names]
    low, high = (
        samples.new_tensor([pick(edge[side] for edge in own) for own in edges]) for side, pick in enumerate((min, max))
    )
    low, high = low.where(~(samples < low).any(0), -math.inf), high.where(~(samples > high).any(0), math.inf)
    mean = samples.nanmean(0)
    variance = (samples - mean).square().nanmean(0)
    return Prior.truncated_gaussian(mean.to(CPU), variance.where(variance > 0, 1.0).diag(), low, high, names=names)


def overlay(results: Mapping[str, Any] | Sequence[Any]) -> Overlay:
    """Put results side by side, such as those before and after a scale cut. Parameters are matched by name.

    Args:
        results: by the names to show, or a list. Each is a posterior, a model with an observation, a run folder, or
            another sampler's chain with named columns. The first is the reference.

    Returns:
        An object with `.plot(parameters, truths)`, `.table(format)` and `.shifts`.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda mu, rng: rng.normal(mu, 0.1), {"mu": stats.uniform(0, 4)}, 1000)
        >>> both = overlay({"first": model.posterior([2.0]), "second": model.posterior([2.2])})
        >>> round(both.shifts["second"]["mu"]), both.table("latex").startswith(r"\\begin{tabular}")
        (2, True)
    """
    if not isinstance(results, Mapping | list | tuple) or len(results) < 2:
        raise InputError("give a dict or a list of two or more results")
    named = results if isinstance(results, Mapping) else {f"result {i + 1}": each for i, each in enumerate(results)}
    return Overlay({str(title): named_chain(result, str(title)) for title, result in named.items()})


def named_chain(result: Any, title: str) -> Chain:
    chain = whole_chain(result.posterior() if isinstance(result, Model) else result)
    if chain.names is None:
        raise InputError(f"the columns of {title} have no names; give it as a dict or a table")
    return chain
