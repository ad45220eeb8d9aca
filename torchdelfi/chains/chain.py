"""The samples of an earlier analysis, with what their files say about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
from scipy import stats

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.data.labels import spelling

Bounds = tuple[float | None, float | None]

_BATCHES = 20  # of a chain; the later ten give the error of a mean, whatever its autocorrelation
_EARLY_BATCHES = (1, 2, 6)  # a burn-in may be brief, or take a third of the chain
_DRIFT_ALARM = 1e-3  # the chance of a false one
_LEAST_SHIFT, _LEAST_WIDENING = 0.1, 0.05  # in sigma, and as a share: less would not show in a posterior


@dataclass(frozen=True, eq=False)
class Chain:
    kind: str  # such as "a Cobaya chain"
    samples: np.ndarray  # (rows, columns)
    names: tuple[str, ...] | None  # None where the columns have none
    weights: np.ndarray | None = None
    steps: np.ndarray | None = (
        None  # each row's number within its own chain, and that chain's length; None if unordered
    )
    is_markov: bool = False
    walkers: int = 1  # whose rows take turns
    derived: frozenset[str] = frozenset()  # taken only by name
    aliases: Mapping[str, str] = field(default_factory=dict)  # further names of columns
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    periodic: tuple[str, ...] = ()
    treatments: tuple[str, ...] = ()  # in words

    def __getitem__(self, rows: np.ndarray) -> "Chain":
        weights, steps = (None if values is None else values[rows] for values in (self.weights, self.steps))
        return replace(self, samples=self.samples[rows], weights=weights, steps=steps)

    def in_order(self, lengths: Sequence[int] | None = None, walkers: int = 1) -> "Chain":
        """As chains of these lengths, one after another, in each of which so many walkers take turns.

        Weights that are no counts of repeats come from nested or importance sampling, whose rows drift by design.
        """
        pairs = [np.c_[np.arange(n) // walkers, np.full(n, n / walkers)] for n in lengths or [len(self.samples)]]
        is_markov = self.weights is None or bool((self.weights % 1 == 0).all())
        return replace(self, steps=np.concatenate(pairs), is_markov=is_markov, walkers=walkers)

    def after(self, treatment: str) -> "Chain":
        return replace(self, treatments=(*self.treatments, treatment))

    def cooled(self, temperature: float, minus_log_posterior: np.ndarray) -> "Chain":
        """A chain at temperature T follows P^(1/T), whose logarithm it lists, so it lacks that density to the T − 1."""
        if np.isclose(temperature, 1, rtol=1e-3):
            return self
        log_weights = (1 - temperature) * minus_log_posterior
        weights = np.exp(log_weights - log_weights.max()) * (1 if self.weights is None else self.weights)
        return replace(self, weights=weights).after(f"cooled from a temperature of {temperature:.3g}")

    def without_burn_in(self, burn_in: float) -> "Chain":
        """It is a share of each chain, or from one on a number of its steps."""
        if (
            isinstance(burn_in, bool)
            or not isinstance(burn_in, Real)
            or not (0 <= burn_in < 1 or burn_in % 1 == 0 < burn_in)
        ):
            raise InputError(f"burn_in must be a share below 1, or a whole number of steps; got {burn_in!r}")
        if not burn_in:
            return self
        if self.steps is None:
            raise InputError(f"these are samples from {self.kind}, which has no burn-in; leave burn_in out")
        step, length = self.steps.T
        cut = np.round(burn_in * length) if burn_in < 1 else np.full_like(length, burn_in)
        rest = replace(self, steps=self.steps - cut[:, None])[step >= cut]
        return rest.after(
            f"without the first {f'{burn_in:.0%}' if burn_in < 1 else f'{burn_in:,.0f} steps'} as burn-in"
        )

    def picked(self, names: Sequence[str] | None) -> "Chain":
        """Some columns by any of their names, which they then go by. By default all but the derived ones."""
        if self.names is None:
            if names and len(names) != self.samples.shape[1]:
                raise InputError(f"there are {len(names)} names, but the samples have shape {self.samples.shape}")
            return replace(self, names=tuple(map(str, names))) if names else self
        names = [str(name) for name in names] if names else [name for name in self.names if name not in self.derived]
        own = {name: self._own_name(name) for name in names}
        return replace(
            self,
            samples=self.samples[:, [self.names.index(own[name]) for name in names]],
            names=tuple(names),
            bounds={name: self.bounds[own[name]] for name in names if own[name] in self.bounds},
            labels={name: self.labels[own[name]] for name in names if own[name] in self.labels},
            periodic=tuple(name for name in names if own[name] in self.periodic),
        )

    def _own_name(self, name: str) -> str:
        known = {**self.aliases, **{own: own for own in self.names or ()}}
        alike = {own for other, own in known.items() if spelling(other) == spelling(name)}
        if name not in known and len(alike) != 1:
            raise unknown("parameter of the chain", name, self.names or ())
        return known.get(name) or alike.pop()

    @property
    def effective_size(self) -> float:
        """By the weights alone (Kish 1965)."""
        if self.weights is None or not self.weights.any():
            return len(self.samples) * (self.weights is None)
        shares = self.weights / self.weights.max()
        return float(shares.sum() ** 2 / np.square(shares).sum())

    @property
    def description(self) -> str:
        names, facts = self.names or (), [f"{len(self.samples):,} samples from {self.kind}", *self.treatments]
        if self.weights is not None and (self.weights != self.weights[0]).any():
            facts.append(f"weighted, to {self.effective_size:,.0f} effective ones")
        bounded = [name for name in names if np.isfinite(np.array(self.bounds.get(name, ()), float)).any()]
        facts += [f"with bounds on {', '.join(bounded)}"] * bool(bounded)
        facts += [f"periodic in {', '.join(self.periodic)}"] * bool(self.periodic)
        return f"The prior of {', '.join(names)} is fitted to {'; '.join(facts)}."

    def drift(self) -> list[str]:
        """A warning if the start of the chains differs from their second half, by enough to change the prior.

        This is the test of Geweke (1992), on each parameter and its square, with errors from batch means.
        """
        if not self.is_markov or self.steps is None:
            return []
        weights = np.ones(len(self.samples)) if self.weights is None else self.weights
        batch = (_BATCHES * self.steps[:, 0] / self.steps[:, 1]).astype(int)
        totals, late = np.bincount(batch, weights, _BATCHES), batch >= _BATCHES // 2
        if not totals[_BATCHES // 2 :].all():
            return []
        values = self._unwrapped(weights * late)
        values = values - np.average(values[late], 0, weights[late])
        z = values / np.sqrt(np.average(values[late] ** 2, 0, weights[late]) + 1e-300)
        sums = np.stack([np.bincount(batch, weights * column, _BATCHES) for column in np.hstack([z, z**2]).T], 1)
        means = sums[_BATCHES // 2 :] / totals[_BATCHES // 2 :, None]
        sigmas = np.max(
            [
                np.abs(sums[:count].sum(0) / totals[:count].sum() - means.mean(0)) / np.sqrt(1 / count + 1 / len(means))
                for count in _EARLY_BATCHES
                if totals[:count].any()
            ]
            or [0 * means[0]],
            0,
        ) / (means.std(0, ddof=1) + 1e-300)
        limit = stats.t.isf(_DRIFT_ALARM / (2 * len(_EARLY_BATCHES) * len(sigmas)), len(means) - 1)
        shift, square = np.split(sums.sum(0) / totals.sum(), 2)
        width = np.sqrt(np.maximum(square - shift**2, 0))
        matters = (np.abs(shift) > _LEAST_SHIFT) | (np.abs(width - 1) > _LEAST_WIDENING)
        if not (drifts := matters & (sigmas > limit).reshape(2, -1).any(0)).any():
            return []
        worst = int(np.argmax(drifts * (np.abs(shift) + np.abs(width - 1))))
        return [
            f"The chain behind the prior drifts: over all of it, {(self.names or ())[worst]} is {width[worst]:.2f} "
            f"times as wide as in its second half, and lies {abs(shift[worst]):.1f} sigma away. Cut its start, as with "
            "a burn_in of 0.3, or run it for longer."
        ]

    def _unwrapped(self, weights: np.ndarray) -> np.ndarray:
        """With each periodic parameter as its angle from the circular mean."""
        values = self.samples.copy()
        for name in self.periodic:
            place, (low, high) = (self.names or ()).index(name), np.array(self.bounds[name], float)
            turns = np.exp(2j * np.pi * values[:, place] / (high - low))
            values[:, place] = np.angle(turns * np.conj(weights @ turns))
        return values
