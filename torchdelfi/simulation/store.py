"""The simulation store: a folder of plans and shards, each written atomically and never changed."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from torchdelfi.core.errors import CheckpointError, StoreError
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import widened
from torchdelfi.data.reading import gathered
from torchdelfi.io import checkpoint


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """Simulations `start` onward, written down before any of them runs."""

    purpose: str  # "prior", "proposal" or "compression"
    round: int
    start: int
    theta: Tensor
    seeds: Tensor
    proposal: Any = None


@storable("shard")
@dataclass(frozen=True, eq=False)
class Shard:
    """Finished simulations of one round, in their own layout. A failed one has NaN."""

    index: Tensor
    theta: Tensor
    seed: Tensor
    round: int
    data: Data | None  # None where only summaries are kept, or every call failed
    summary: Tensor | None
    errors: dict[str, str]  # tracebacks, by the index of the call's first simulation


# Format 1 had sentences for keys.
_FORMAT_1_KEYS = {
    "set of fixed parameters": "fixed",
    "set of inferred parameters": "inferred",
    "use of simulations for the score": "simulated_score",
    "simulations with matched seeds": "matched_seeds",
    "score budget": "score_budget",
    "design of the score": "score_design",
    "summaries only": "summaries_only",
    "data shape": "format_1_shape",  # its shards hold flat rows, which take this shape
}


class Store:
    """A folder that keeps every simulation, so that a run can resume or grow.

    With `raw=False` only the summaries or the features are kept, which suits huge outputs and ties the store to
    its compressor.

    Args:
        path: the folder, which is made if need be.
        raw: whether to keep the simulator's whole output.
    """

    def __init__(self, path: str | os.PathLike[str], *, raw: bool = True) -> None:
        self.path = Path(path)
        self.raw = raw

    def read(self) -> dict[str, Any]:
        """Every simulation, in order: `index`, `theta`, `seed`, `round`, and `data` and `summary` if kept.

        Where a simulation is one array of fixed size, `data` has a flat row for each, with NaN where the call failed
        or only the summary was kept. For dicts and catalogues it is a list of what the simulator returned, with None
        in those places.
        """
        shards = list(self.shards())
        if not shards:
            raise StoreError(f"{self.path} holds no simulations")
        columns = {name: torch.cat([getattr(s, name) for s in shards]) for name in ("index", "theta", "seed")}
        columns["round"] = torch.cat([torch.full_like(shard.index, shard.round) for shard in shards])
        if any(shard.summary is not None for shard in shards):
            columns["summary"] = _summaries(shards)
        order = columns["index"].argsort()
        rows: dict[str, Any] = {name: column[order] for name, column in columns.items()}
        if layouts := [shard.data.layout for shard in shards if shard.data is not None]:
            layout, counts = reduce(widened, layouts), [len(shard.index) for shard in shards]
            data = gathered([shard.data for shard in shards], counts, str(self.path), layout)[order.numpy()]
            if layout.names or layout.varies:
                rows["data"] = [data.simulation(row) if sound else None for row, sound in enumerate(data.sound())]
            else:
                rows["data"] = data.flat()
        return rows

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store for one run. The system frees the lock however the process ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise StoreError(f"the store {self.path} is in use by another run") from None
        except OSError as error:
            raise StoreError(f"cannot use {self.path} as a store: {error.strerror or error}") from error
        with lock:
            leftovers = list(self.path.glob(".*.partial"))
            if not any(self.path.glob("shard-*.safetensors")):  # nothing was simulated, so nothing binds
                leftovers += [*self.path.glob("plan-*.safetensors"), self.path / "store.safetensors"]
            elif not (self.path / "store.safetensors").exists():
                raise StoreError(f"the store {self.path} has lost its store.safetensors, which says what it holds")
            for leftover in leftovers:
                leftover.unlink(missing_ok=True)
            yield

    def facts(self) -> dict[str, Any]:
        """What the simulations depend on, such as the prior and the seed. `ledger.py` lists the keys."""
        path = self.path / "store.safetensors"
        stored = self._read(path, "store") if path.exists() else {}
        keys = (_FORMAT_1_KEYS.get(key, key).replace("simulator code in Python ", "code_python_") for key in stored)
        return dict(zip(keys, stored.values(), strict=True))

    def remember(self, fact: str, value: Any) -> Any:
        """Record a fact unless it is known, and return the recorded value."""
        facts = self.facts()
        if fact not in facts:
            checkpoint.write(self.path / "store.safetensors", "store", facts | {fact: value})
        return facts.get(fact, value)

    def plans(self) -> list[Plan]:
        return [self._read(path, "plan") for path in sorted(self.path.glob("plan-*.safetensors"))]

    def add_plan(self, plan: Plan) -> None:
        checkpoint.write(self.path / f"plan-{plan.start:09d}.safetensors", "plan", plan)

    def shards(self, plan: Plan | None = None) -> Iterator[Shard]:
        prefix = "" if plan is None else f"{plan.start:09d}-"
        shape = self.facts().get("format_1_shape")
        for path in sorted(self.path.glob(f"shard-{prefix}*.safetensors")):
            shard = self._read(path, "shard")
            if isinstance(shard.data, Tensor):
                layout = Layout.plain(*(shard.data.shape[1:] if shape is None else shape))
                shard = replace(shard, data=Data.of_rows(shard.data, layout))
            yield shard

    def add_shard(self, plan: Plan, shard: Shard) -> None:
        name = f"shard-{plan.start:09d}-{int(shard.index.min()):09d}-{uuid.uuid4().hex[:6]}.safetensors"
        checkpoint.write(self.path / name, "shard", shard)

    def _read(self, path: Path, kind: str) -> Any:
        try:
            return checkpoint.read(path, kind, CPU)
        except CheckpointError as error:
            hint = (
                ". Move it away to redo only its simulations" if kind == "shard" and "upgrade" not in str(error) else ""
            )
            raise StoreError(f"{error}{hint}") from None


def _summaries(shards: list[Shard]) -> Tensor:
    """NaN where the raw data were kept instead. A shard of failures alone may have one column."""
    width = max(shard.summary.shape[1] for shard in shards if shard.summary is not None)
    parts = [shard.theta[:, :1] * torch.nan if shard.summary is None else shard.summary for shard in shards]
    return torch.cat([part.expand(-1, width) for part in parts])
