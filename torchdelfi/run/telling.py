"""Results that come from outside: checked against the run, and only then added to its store."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from torchdelfi.compression.making import Compression
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.data.dataset import Data
from torchdelfi.data.labels import shown
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import conformed, widened
from torchdelfi.data.reading import is_blank, many_simulations, observation, one_simulation
from torchdelfi.simulation.store import Plan, Shard, Store

_FEWEST_LENGTHS = 3  # that show a catalogue; with two, one may be a file that was cut short
_SAME_OUTPUT = 1e-5  # relative, as one copy may have been through a text file


@dataclass(frozen=True, eq=False)
class Telling:
    """The caller holds the store."""

    store: Store
    observed: Any
    compression: Compression

    def tell(self, ids: Any, outputs: Any) -> bool:
        """Returns whether a simulation that had been given up on has now come in."""
        outputs, (ids, plans) = [outputs] if np.ndim(ids) == 0 else outputs, self._planned(ids)
        data = _read(outputs, len(ids)) if len(ids) else None
        if data is not None:
            data = self.require_fit(data, ids)
        revived, differing = False, []
        for plan in plans:
            shards = list(self.store.shards(plan))
            earlier = {number: (shard, row) for shard in shards for row, number in enumerate(shard.index.tolist())}
            fresh: dict[int, int] = {}
            for row in np.flatnonzero(plan.holds(ids)).tolist():
                shard, place = earlier.get(number := int(ids[row]), (None, 0))
                if shard is None or shard.lost:
                    revived |= shard is not None
                    first, place = data, fresh.setdefault(number, row)
                else:
                    first = shard.data
                differing += [number] * (not _agree(first and first[place : place + 1], data and data[row : row + 1]))
            if fresh:
                rows = np.array([row for _, row in sorted(fresh.items())])
                self.store.add_shard(plan, replace(_without_data(plan, ids[rows]), data=data and data[rows]))
        if differing:
            text = f"The ids {shown(differing)} were told before with other outputs, which were kept."
            warnings.warn(text, DelfiWarning, stacklevel=3)
        return revived

    def give_up(self, ids: Any) -> None:
        chosen, plans = (None, self.store.plans()) if ids is None else self._planned(ids)
        for plan in plans:
            done = [number for shard in self.store.shards(plan) for number in shard.index.tolist()]
            missing = np.setdiff1d(plan.start + np.arange(len(plan.theta)), done)
            missing = missing if chosen is None else np.intersect1d(missing, chosen)
            if len(missing) == len(plan.theta) and not any(self.store.shards()):
                raise InputError("no simulation has been told yet, so giving up on them all would leave nothing")
            if len(missing):
                causes = dict.fromkeys(map(str, missing), "was given up on")
                self.store.add_shard(plan, replace(_without_data(plan, missing), errors=causes, lost=True))

    def require_fit(self, data: Data, ids: np.ndarray) -> Data:
        """The data in the layout of the run, which the stored simulations show, or at first the observation."""
        stored = next((shard.data for shard in self.store.shards() if shard.data is not None), None)
        groups = [data] if stored is None else [stored, data]
        layout = reduce(widened, [group.layout for group in groups])
        observed_layout = (
            None if self.observed is None or stored else observation(self.observed, None, may_lack=True).layout
        )
        for place, part in enumerate(layout.parts):
            if self.compression.takes_any_length(layout, place) and part.could_vary:
                layout = layout if observed_layout is None else widened(layout, observed_layout)
            elif part.varies and not (stored and stored.layout.parts[place].varies):
                _require_a_catalogue([conformed(group, layout, "an output") for group in groups], place, ids)
        data = conformed(data, layout, f"the output of id {ids[0]}")
        if observed_layout is not None:
            try:
                observation(self.observed, layout, may_lack=True)
            except InputError as error:
                raise InputError(f"the outputs ({layout}) do not fit the observation: {error}{_hint(layout)}") from None
        return data

    def _planned(self, ids: Any) -> tuple[np.ndarray, list[Plan]]:
        """The ids as integers, and the plans that they belong to."""
        given = np.atleast_1d(np.asarray(ids))
        if given.ndim > 1 or given.dtype.kind not in "iuf" or (given % 1 != 0).any():
            raise InputError(f"ids must be the whole numbers that ask gave, got {shown(given.tolist())}")
        plans = [plan for plan in self.store.plans() if plan.purpose != "suite"]
        asked = np.any([plan.holds(given) for plan in plans] or [np.zeros(len(given), bool)], 0)
        if not asked.all():
            raise InputError(f"the ids {shown(given[~asked].tolist())} were never asked for; nothing was kept")
        return given.astype(np.int64), [plan for plan in plans if plan.holds(given).any()]


def _without_data(plan: Plan, ids: np.ndarray) -> Shard:
    index = torch.from_numpy(ids)
    return Shard(index, plan.theta[index - plan.start], plan.seeds[index - plan.start], plan.round, None, None, {})


def _read(outputs: Any, count: int) -> Data | None:
    """None if they have all failed."""
    is_list = isinstance(outputs, list | tuple)
    if is_list and all(output is None or is_blank(one_simulation(output, "an output")) for output in outputs):
        data, told = None, len(outputs)
    else:
        read = many_simulations(outputs, "the outputs")
        data, told = None if is_blank(read) else read, len(read)
    if told != count:
        raise InputError(f"there are {count} ids, but {told} outputs; nothing was kept")
    return data


def _agree(first: Data | None, second: Data | None) -> bool:
    values = [told.packed()[0].double() if told and told.successful().all() else None for told in (first, second)]
    if values[0] is None or values[1] is None:
        return values[0] is values[1]
    return values[0].shape == values[1].shape and torch.allclose(values[0], values[1], _SAME_OUTPUT, 0.0)


def _require_a_catalogue(groups: list[Data], place: int, ids: np.ndarray) -> None:
    """Refuse lengths that look like one length and some mistakes. The last group is the new one."""
    lengths = [[len(catalogue) for catalogue in group.parts[place]] for group in groups]
    counts = Counter(
        n
        for group, group_lengths in zip(groups, lengths, strict=True)
        for n in np.array(group_lengths)[group.successful()].tolist()
    )
    usual, count = counts.most_common(1)[0]
    if len(counts) > 1 and (len(counts) < _FEWEST_LENGTHS or 2 * count > counts.total()):
        row = next((row for row in np.flatnonzero(groups[-1].successful()) if lengths[-1][row] != usual), 0)
        raise InputError(
            f"the output of id {ids[row]} has the length {lengths[-1][row]}, but others have {usual}; nothing was "
            "kept. If its job was cut short, leave it out" + _hint(groups[-1].layout)
        )


def _hint(layout: Layout) -> str:
    return ". If it is a catalogue, say so in the compressor" * any(part.could_vary for part in layout.parts)
