"""The samples of an earlier analysis, with what their files say about them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.data.labels import spelling

Bounds = tuple[float | None, float | None]

_COUNT_TOLERANCE = 0.01  # of a multiplicity that was normalised, and written with a few digits
_FEWEST_CHANGES = 20  # of a column, all of one sign, which chance does not give
_MOST_REPEATS = 10_000  # of one point; weights that span more are those of nested or importance sampling


@dataclass(frozen=True, eq=False)
class Chain:
    kind: str  # such as "a Cobaya chain"
    samples: np.ndarray  # (rows, columns)
    names: tuple[str, ...] | None  # None where the columns have none
    weights: np.ndarray | None = None
    # Each row's step within its own chain, and that chain's length; None if the rows have no such order.
    steps: np.ndarray | None = None
    is_markov: bool = False
    is_sorted: bool = False  # by a parameter or by the likelihood, so that its drift is no burn-in
    walkers: int = 1  # whose rows take turns
    derived: frozenset[str] = frozenset()  # taken only by name
    aliases: Mapping[str, str] = field(default_factory=dict)  # further names of columns
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    periodic: tuple[str, ...] = ()
    treatments: tuple[str, ...] = ()  # in words
    ambiguity: str = ""  # about the weights, which the user must resolve
    temperature: float = 1.0
    minus_log_density: np.ndarray | None = None  # at that temperature, for each row

    def __getitem__(self, rows: np.ndarray) -> "Chain":
        weights, steps, density = (
            None if values is None else values[rows] for values in (self.weights, self.steps, self.minus_log_density)
        )
        return replace(self, samples=self.samples[rows], weights=weights, steps=steps, minus_log_density=density)

    def in_order(self, lengths: Sequence[int] | None = None, walkers: int = 1) -> "Chain":
        """Number the rows as chains of these lengths, one after another, in each of which some walkers take turns."""
        pairs = [np.c_[np.arange(n) // walkers, np.full(n, n / walkers)] for n in lengths or [len(self.samples)]]
        return replace(self, steps=np.concatenate(pairs), walkers=walkers).perhaps_sorted_by(self.samples.T)

    def in_chains(self, members: np.ndarray) -> "Chain":
        """Number the rows of each chain or walker, whose label for each row is in `members`."""
        _, member, lengths = np.unique(members, axis=0, return_inverse=True, return_counts=True)
        member, steps = member.ravel(), np.empty(len(members))
        steps[np.argsort(member, kind="stable")] = np.concatenate([np.arange(length) for length in lengths])
        return replace(self, steps=np.c_[steps, lengths[member]]).with_weights(self.weights)

    def perhaps_sorted_by(self, columns: Iterable[np.ndarray]) -> "Chain":
        """Note whether one of some columns only rises or only falls, in which case the rows are no Markov chain."""
        return replace(self, is_sorted=self.is_sorted or any(map(_is_monotonic, columns))).with_weights(self.weights)

    def with_weights(self, weights: np.ndarray | None) -> "Chain":
        """Replace the weights. Those that are no counts of repeats come from nested or importance sampling."""
        is_markov = self.steps is not None and not self.is_sorted and (weights is None or _are_counts(weights))
        return replace(self, weights=weights, is_markov=is_markov)

    def after(self, treatment: str) -> "Chain":
        return replace(self, treatments=(*self.treatments, treatment))

    def cooled(self) -> "Chain":
        """Reweight to a temperature of one. At T a chain follows P^(1/T), so it lacks that density to the T − 1."""
        if self.minus_log_density is None or np.isclose(self.temperature, 1, rtol=1e-3):
            return self
        log_weights = (1 - self.temperature) * self.minus_log_density
        weights = np.exp(log_weights - log_weights.max()) * (1 if self.weights is None else self.weights)
        cool = replace(self, weights=weights, temperature=1.0, minus_log_density=None)
        return cool.after(f"cooled from a temperature of {self.temperature:.3g}")

    def without_burn_in(self, burn_in: float) -> "Chain":
        """Cut the start of each chain: a share of it if `burn_in` is below one, and else that many steps."""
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


def _is_monotonic(values: np.ndarray) -> bool:
    rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
    return bool(min(rises, falls) == 0 and max(rises, falls) > _FEWEST_CHANGES)


def _are_counts(weights: np.ndarray) -> bool:
    """Whether weights are whole numbers, or were before they were normalised."""
    if not np.isfinite(weights).all() or not (weights > 0).any():
        return False
    counts = weights / max(weights[weights > 0].min(), weights.max() / _MOST_REPEATS)
    is_normalised = (counts[weights > 0] >= 1).all() and (abs(counts - counts.round()) < _COUNT_TOLERANCE).all()
    return bool(is_normalised or (weights % 1 == 0).all())
