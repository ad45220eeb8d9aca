"""The simulation store: a folder of plans and shards, each written atomically."""

import faulthandler
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import CheckpointError, StoreError
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import widened
from torchdelfi.data.reading import gathered
from torchdelfi.io import checkpoint
from torchdelfi.simulation import locking


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """Simulations `start` onward, written down before any of them runs."""

    purpose: str  # "prior", "proposal", "compression", or "suite" for simulations that were run before
    round: int
    start: int
    theta: Tensor
    seeds: Tensor
    proposal: Any = None

    def holds(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= self.start) & (ids < self.start + len(self.theta))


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
    errors: dict[str, str]  # tracebacks or causes, by the index of the call's first simulation
    lost: bool = False  # whether these calls were cut short; a result that comes later takes their place

    def __getitem__(self, rows: Tensor) -> "Shard":
        index = self.index[rows]
        data, summary = self.data and self.data[rows.numpy()], None if self.summary is None else self.summary[rows]
        errors = {str(number): self.errors[str(number)] for number in index.tolist() if str(number) in self.errors}
        return Shard(index, self.theta[rows], self.seed[rows], self.round, data, summary, errors, self.lost)

    @property
    def kind(self) -> tuple[bool, bool, bool]:
        """Shards of one kind can be merged."""
        return self.data is None, self.summary is None, self.lost

    @classmethod
    def merged(cls, shards: list["Shard"]) -> "Shard":
        index, theta, seed = (
            torch.cat([getattr(shard, name) for shard in shards]) for name in ("index", "theta", "seed")
        )
        first, counts = shards[0], [len(shard.index) for shard in shards]
        data = first.data and gathered([shard.data for shard in shards], counts, "the store")
        summary = None if first.summary is None else _summaries(shards)
        errors = {key: error for shard in shards for key, error in shard.errors.items()}
        whole = cls(index, theta, seed, first.round, data, summary, errors, first.lost)
        return whole[torch.from_numpy(np.unique(index.numpy(), return_index=True)[1])]


# A slow simulator adds a shard for each call. Once a plan has so many small ones, the smaller half are merged.
_MOST_SMALL_SHARDS, _SMALL_BYTES = 12, 2**25
_LOST_SUFFIX = "-lost.safetensors"
_CRASH_LOG = "crash.log"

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

    Examples:
        >>> import tempfile, torchdelfi as td
        >>> from scipy import stats
        >>> store = Store(tempfile.mkdtemp())
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 1, 3), {"mu": stats.norm()}, 50, store=store)
        >>> store.read()["data"].shape
        torch.Size([50, 3])
    """

    def __init__(self, path: str | os.PathLike[str], *, raw: bool = True) -> None:
        self.path = Path(path)
        self.raw = raw

    def read(self) -> dict[str, Any]:
        """Every simulation, in order: `index`, `theta`, `seed`, `round`, and `data` and `summary` if kept.

        If any call was lost, the mask `lost` marks those, which `fit` must not take for failures.

        Where a simulation is one array of fixed size, `data` has a flat row for each, with NaN where the call failed
        or only the summary was kept. For dicts and catalogues it is a list of what the simulator returned, with None
        in those places.
        """
        shards = list(self.shards())
        if not shards:
            raise StoreError(f"{self.path} holds no simulations")
        columns = {name: torch.cat([getattr(s, name) for s in shards]) for name in ("index", "theta", "seed")}
        columns["round"] = torch.cat([torch.full_like(shard.index, shard.round) for shard in shards])
        if any(shard.lost for shard in shards):
            columns["lost"] = torch.cat(
                [torch.full_like(shard.index, shard.lost, dtype=torch.bool) for shard in shards]
            )
        if any(shard.summary is not None for shard in shards):
            columns["summary"] = _summaries(shards)
        order = columns["index"].argsort()
        rows: dict[str, Any] = {name: column[order] for name, column in columns.items()}
        if layouts := [shard.data.layout for shard in shards if shard.data is not None]:
            layout, counts = reduce(widened, layouts), [len(shard.index) for shard in shards]
            data = gathered([shard.data for shard in shards], counts, str(self.path), layout)[order.numpy()]
            if layout.names or layout.varies:
                rows["data"] = [
                    data.simulation(row) if successful else None for row, successful in enumerate(data.successful())
                ]
            else:
                rows["data"] = data.flat()
        return rows

    @contextmanager
    def locked(self, patience: float = 0.0) -> Iterator[None]:
        """Hold the store for one run, after waiting up to `patience` seconds for another to end."""
        with locking.locked(self.path, patience):
            leftovers, has_shards = list(self.path.glob(".*.partial")), any(self.path.glob("shard-*.safetensors"))
            if has_shards and not (self.path / "store.safetensors").exists():
                raise StoreError(f"the store {self.path} has lost its store.safetensors, which says what it holds")
            if not has_shards and "asked" not in self.facts():  # nothing was simulated or handed out, so nothing binds
                leftovers += [*self.path.glob("plan-*.safetensors"), self.path / "store.safetensors"]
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
        path = self.path / "store.safetensors"
        stored = self._read(path, "store") if path.exists() else {}
        keys = (_FORMAT_1_KEYS.get(key, key).replace("simulator code in Python ", "code_python_") for key in stored)
        return dict(zip(keys, stored.values(), strict=True))

    def remember(self, fact: str, value: Any) -> Any:
        """Record a fact unless it is known, and return the recorded value."""
        facts = self.facts()
        if fact not in facts:
            self.revise(fact, value)
        return facts.get(fact, value)

    def revise(self, fact: str, value: Any) -> None:
        checkpoint.write(self.path / "store.safetensors", "store", self.facts() | {fact: value})

    def plans(self) -> list[Plan]:
        return [self._read(path, "plan") for path in sorted(self.path.glob("plan-*.safetensors"))]

    def add_plan(self, plan: Plan) -> None:
        checkpoint.write(self._plan_path(plan), "plan", plan)

    def planned_at(self, plan: Plan) -> float:
        return self._plan_path(plan).stat().st_mtime

    def _plan_path(self, plan: Plan) -> Path:
        return self.path / f"plan-{plan.start:09d}.safetensors"

    def shards(self, plan: Plan | None = None) -> Iterator[Shard]:
        """Each simulation comes once, though a merge that was cut off leaves two copies. Lost ones come last."""
        seen, read = set[int](), set[Path]()
        # The list is made again, as a run may merge shards while another process reads them.
        while paths := sorted(set(self._shard_paths(plan)) - read, key=lambda file: (_is_lost(file), file)):
            read.update(paths)
            for path in paths:
                try:
                    shard = self._shard(path)
                except StoreError:
                    if path.exists():
                        raise
                    continue
                fresh = torch.tensor([number not in seen for number in shard.index.tolist()], device=CPU)
                seen.update(shard.index.tolist())
                if fresh.any():
                    yield shard if fresh.all() else shard[fresh]

    def add_shard(self, plan: Plan, shard: Shard) -> None:
        self._write_shard(plan, shard)
        sizes = {path: path.stat().st_size for path in self._shard_paths(plan) if _is_lost(path) == shard.lost}
        small = sorted((path for path, size in sizes.items() if size < _SMALL_BYTES), key=sizes.__getitem__)
        if len(small) > _MOST_SMALL_SHARDS:
            self._merge(plan, sorted(small[: -_MOST_SMALL_SHARDS // 2]))

    def _merge(self, plan: Plan, paths: list[Path]) -> None:
        shards = {path: self._shard(path) for path in paths}
        for kind in {shard.kind for shard in shards.values()}:
            if len(alike := [path for path in paths if shards[path].kind == kind]) > 1:
                self._write_shard(plan, Shard.merged([shards[path] for path in alike]))
                for path in alike:
                    path.unlink()

    def _shard_paths(self, plan: Plan | None) -> Iterator[Path]:
        return self.path.glob(f"shard-{'' if plan is None else f'{plan.start:09d}-'}*.safetensors")

    def _write_shard(self, plan: Plan, shard: Shard) -> None:
        name = f"shard-{plan.start:09d}-{int(shard.index.min()):09d}-{uuid.uuid4().hex[:6]}"
        checkpoint.write(self.path / (name + (_LOST_SUFFIX if shard.lost else ".safetensors")), "shard", shard)

    def _shard(self, path: Path) -> Shard:
        shard = self._read(path, "shard")
        if not isinstance(shard.data, Tensor):
            return shard
        shape = self.facts().get("format_1_shape")
        layout = Layout.plain(*(shard.data.shape[1:] if shape is None else shape))
        return replace(shard, data=Data.of_rows(shard.data, layout))

    def _read(self, path: Path, kind: str) -> Any:
        try:
            return checkpoint.read(path, kind, CPU)
        except CheckpointError as error:
            hint = (
                ". Move it away to redo only its simulations" if kind == "shard" and "upgrade" not in str(error) else ""
            )
            raise StoreError(f"{error}{hint}") from None


def _is_lost(path: Path) -> bool:
    return path.name.endswith(_LOST_SUFFIX)


def _summaries(shards: list[Shard]) -> Tensor:
    """NaN where the raw data were kept instead. A shard of failures alone may have one column."""
    width = max(shard.summary.shape[1] for shard in shards if shard.summary is not None)
    parts = [shard.theta[:, :1] * torch.nan if shard.summary is None else shard.summary for shard in shards]
    return torch.cat([part.expand(-1, width) for part in parts])
