"""The simulation store: a folder of plans and shards, each written atomically."""

import faulthandler
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdelfi.core.errors import StoreError
from torchdelfi.core.seeding import common_seeds
from torchdelfi.core.tensors import CPU
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.matching import common_layout
from torchdelfi.data.reading import gathered
from torchdelfi.simulation import locking
from torchdelfi.simulation.shards import Plan, Shard, Shards, read_file, summaries_of
from torchdelfi.storage import checkpoint
from torchdelfi.storage.checkpoint import FACTS

_CRASH_LOG = "crash.log"


class Store:
    """A folder that keeps every simulation, so that a run can resume or grow.

    With `raw=False` only the summaries or the features are kept, which suits huge outputs and ties the store to
    its compressor.

    Args:
        path: the folder, which is made if need be.
        raw: whether to keep the simulator's whole output.
        verify: whether stored calls are run again when a run resumes, to check that the simulator has not changed. By
            default they are if its code has changed or a call is quick. With True they always are, and must be
            reproduced. With False the simulations are kept without a check.

    Examples:
        >>> import tempfile, torchdelfi as td
        >>> from scipy import stats
        >>> store = Store(tempfile.mkdtemp())
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 1, 3), {"mu": stats.norm()}, 50, store=store)
        >>> store.read()["data"].shape
        torch.Size([50, 3])
    """

    def __init__(self, path: str | os.PathLike[str], *, raw: bool = True, verify: bool | None = None) -> None:
        self.path = Path(path)
        self.raw = raw
        self.verify = verify

    def read(self, *, shared: bool = False) -> dict[str, Any]:
        """Return the simulations in order: `index`, `theta`, `seed`, `round`, and `data` and `summary` if kept.

        Those with a common seed share their noise, and are left out unless `shared` is True. Then give `fit` the
        column `seed` as its `seeds`.

        If any call was lost, the mask `lost` marks those, which `fit` must not take for failures.

        Where a simulation is one array of fixed size, `data` has a flat row for each, with NaN where the call failed
        or only the summary was kept. For dicts and catalogues it is a list of what the simulator returned, with None
        in those places.
        """
        shards = list(self.shards())
        if not shards:
            raise StoreError(f"{self.path} holds no simulations")
        columns = {name: np.concatenate([getattr(s, name) for s in shards]) for name in ("index", "theta", "seed")}
        counts = [len(shard.index) for shard in shards]
        columns["round"] = np.repeat([shard.round for shard in shards], counts)
        if any(shard.lost for shard in shards):
            columns["lost"] = np.repeat([shard.lost for shard in shards], counts)
        if any(shard.summary is not None for shard in shards):
            columns["summary"] = summaries_of(shards)
        order, facts = columns["index"].argsort(), self.facts()
        if facts.get("common_seeds") and not shared:
            order = order[~np.isin(columns["seed"][order], common_seeds(facts["seed"]))]
        rows: dict[str, Any] = {name: torch.from_numpy(column[order]) for name, column in columns.items()}
        if layout := common_layout([shard.data for shard in shards if shard.data is not None]):
            data = gathered([shard.data for shard in shards], counts, str(self.path), layout)[order]
            if layout.names or layout.varies:
                successful = with_gaps(data, facts.get("gaps", ())).successful()
                rows["data"] = [data.simulation(row) if each else None for row, each in enumerate(successful)]
            else:
                rows["data"] = data.flat()
        return rows

    @contextmanager
    def locked(self, patience: float = 0.0) -> Iterator[None]:
        """Hold the store for one run, after waiting up to `patience` seconds for another to end."""
        with locking.locked(self.path, patience):
            leftovers, has_shards = list(self.path.glob(".*.partial")), bool(self.files.paths())
            if has_shards and not (self.path / FACTS).exists():
                raise StoreError(f"the store {self.path} has lost its store.safetensors, which says what it holds")
            if not has_shards and "asked" not in self.facts():  # nothing was simulated or handed out, so nothing binds
                leftovers += [*self.path.glob("plan-*.safetensors"), self.path / FACTS]
            for leftover in leftovers:
                leftover.unlink(missing_ok=True)
            yield

    @contextmanager
    def noting_a_crash(self) -> Iterator[None]:
        """If this process crashes meanwhile, its traceback is left in the store, unless one is already being kept."""
        if faulthandler.is_enabled():
            yield
            return
        with (self.path / _CRASH_LOG).open("w") as log:
            faulthandler.enable(log)
            try:
                yield
            finally:
                faulthandler.disable()
                (self.path / _CRASH_LOG).unlink(missing_ok=True)

    @property
    def has_seen_a_crash(self) -> bool:
        return (self.path / _CRASH_LOG).is_file() and (self.path / _CRASH_LOG).stat().st_size > 0

    def facts(self) -> dict[str, Any]:
        """What the simulations depend on, such as the prior and the seed. `ledger.py` lists the keys."""
        path = self.path / FACTS
        return read_file(path, "store", CPU) if path.exists() else {}

    def remember(self, fact: str, value: Any) -> Any:
        """Record a fact unless it is known, and return the recorded value."""
        facts = self.facts()
        if fact not in facts:
            self.revise(fact, value)
        return facts.get(fact, value)

    def revise(self, fact: str, value: Any) -> None:
        checkpoint.write(self.path / FACTS, "store", self.facts() | {fact: value})

    @property
    def files(self) -> Shards:
        return Shards(self.path)

    def plans(self) -> list[Plan]:
        return [read_file(path, "plan", CPU) for path in sorted(self.path.glob("plan-*.safetensors"))]

    def add_plan(self, plan: Plan) -> None:
        checkpoint.write(self.files.plan_path(plan.start), "plan", plan)

    def shards(self, plan: Plan | None = None) -> Iterator[Shard]:
        return self.files.each(None if plan is None else plan.start)
