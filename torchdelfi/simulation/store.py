"""The simulation store: a folder of plans and shards, each written atomically and never changed."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from torchdelfi.core.errors import CheckpointError, StoreError
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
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
    """Finished simulations of one round. A failed one has NaN in its row."""

    index: Tensor
    theta: Tensor
    seed: Tensor
    round: int
    data: Tensor | None  # None where only summaries are kept, or every call raised
    summary: Tensor | None
    errors: dict[str, str]  # tracebacks, by the index of the call's first simulation


class Store:
    """A folder that keeps every simulation, so that a run can resume or grow.

    With `raw=False` only the summaries are kept, which suits huge outputs. That needs a compressor that
    is known before the simulations run, and ties the store to it.
    """

    def __init__(self, path: str | os.PathLike[str], *, raw: bool = True) -> None:
        self.path = Path(path)
        self.raw = raw

    def read(self) -> dict[str, Tensor]:
        """Every simulation, in order: `index`, `theta`, `seed`, `round`, and `data` and `summary` if kept.

        Rows of `data` are NaN where the call failed or only the summary was kept.
        """
        shards = list(self.shards())
        if not shards:
            raise StoreError(f"{self.path} holds no simulations")
        columns = {name: torch.cat([getattr(s, name) for s in shards]) for name in ("index", "theta", "seed")}
        columns["round"] = torch.cat([torch.full_like(s.index, s.round) for s in shards])
        for name in ("data", "summary"):
            parts = [getattr(shard, name) for shard in shards]
            example = next((part for part in parts if part is not None), None)
            if example is not None:
                blank = example.new_full(example.shape[1:], torch.nan)
                filled = [
                    blank.expand(len(s.index), -1) if p is None else p for s, p in zip(shards, parts, strict=True)
                ]
                columns[name] = torch.cat(filled)
        order = columns["index"].argsort()
        return {name: column[order] for name, column in columns.items()}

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
        """What the simulations depend on: the prior, the seed, the data length and so on."""
        path = self.path / "store.safetensors"
        return self._read(path, "store") if path.exists() else {}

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
        for path in sorted(self.path.glob(f"shard-{prefix}*.safetensors")):
            yield self._read(path, "shard")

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
