"""The plans and the finished simulations of a store, as files. Nothing here needs torch, so that `tell` is quick."""

import uuid
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdelfi.core.errors import CheckpointError, StoreError
from torchdelfi.core.state import storable
from torchdelfi.data.ambiguity import ambiguous_parts
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import widened
from torchdelfi.data.reading import gathered
from torchdelfi.storage import checkpoint
from torchdelfi.storage.checkpoint import FACTS

if TYPE_CHECKING:
    import torch

# A slow simulator adds a shard for each call. Once a plan has so many small ones, the smaller half are merged.
_MOST_SMALL_SHARDS, _SMALL_BYTES = 12, 2**25
_MOST_EVIDENCE, _EVIDENCE_BYTES = 200, 2**21  # rows of a shard and bytes of all, from which the layout is taken
_LOST_SUFFIX = "-lost.safetensors"


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """Simulations `start` onward, written down before any of them runs."""

    purpose: str  # "prior", "proposal", "compression", or "suite" for simulations that were run before
    round: int
    start: int
    theta: "torch.Tensor"  # this and the seeds are arrays in `Shards.outlines`
    seeds: "torch.Tensor"
    proposal: Any = None
    made_at: float | None = None  # in seconds since 1970; unlike the file's time, it survives a copy

    @property
    def ids(self) -> np.ndarray:
        return self.start + np.arange(len(self.theta))

    def holds(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= self.start) & (ids < self.start + len(self.theta))

    def shard(self, ids: np.ndarray, data: Data | None = None, errors: dict[str, str] | None = None) -> "Shard":
        rows = ids - self.start
        return Shard(
            ids, np.asarray(self.theta)[rows], np.asarray(self.seeds)[rows], self.round, data, None, errors or {}
        )

    def has_made(self, shard: "Shard") -> bool:
        """Whether these simulations were run at its parameters. Those of one batch all have the first one's seed."""
        if not self.holds(shard.index).all() or shard.theta.shape[1:] != self.theta.shape[1:]:
            return False
        own = self.shard(shard.index)
        return np.array_equal(own.theta, shard.theta) and bool(np.isin(shard.seed, np.asarray(self.seeds)).all())


@storable("shard")
@dataclass(frozen=True, eq=False)
class Shard:
    """Finished simulations of one round, in their own layout. A failed one has NaN."""

    index: np.ndarray
    theta: np.ndarray
    seed: np.ndarray
    round: int
    data: Data | None  # None where only summaries are kept, or every call failed
    summary: np.ndarray | None
    errors: dict[str, str]  # tracebacks or causes, by the index of the call's first simulation
    lost: bool = False  # whether these calls were cut short; a result that comes later takes their place

    def __getitem__(self, rows: np.ndarray) -> "Shard":
        index = self.index[rows]
        data, summary = self.data and self.data[rows], None if self.summary is None else self.summary[rows]
        errors = {str(number): self.errors[str(number)] for number in index.tolist() if str(number) in self.errors}
        return Shard(index, self.theta[rows], self.seed[rows], self.round, data, summary, errors, self.lost)

    @property
    def kind(self) -> tuple[Any, ...]:
        """Shards of one kind can be merged."""
        return self.data is None, self.summary is None, self.lost, ambiguous_parts(self.data)

    @classmethod
    def merged(cls, shards: list["Shard"]) -> "Shard":
        index, theta, seed = (
            np.concatenate([getattr(shard, name) for shard in shards]) for name in ("index", "theta", "seed")
        )
        first = shards[0]
        data = first.data and for_storing([shard.data for shard in shards], [len(shard.index) for shard in shards])
        summary = None if first.summary is None else summaries_of(shards)
        errors = {key: error for shard in shards for key, error in shard.errors.items()}
        whole = cls(index, theta, seed, first.round, data, summary, errors, first.lost)
        return whole[np.unique(index, return_index=True)[1]]


def for_storing(groups: list[Data | None], counts: list[int], layout: Layout | None = None) -> Data | None:
    """Groups that agree in their ambiguous parts, which stay so. Any others take the run's `layout` if it is given."""
    if not (present := [group for group in groups if group is not None]):
        return None
    if (
        layout is None
        or ambiguous_parts(present[0])
        or (len(present) == len(groups) and not any(group.value_count for group in present))
    ):
        layout = reduce(widened, [group.layout for group in present])
    return gathered(groups, counts, "this run", layout)


def summaries_of(shards: list[Shard]) -> np.ndarray:
    """NaN where the raw data were kept instead. A shard of failures alone may have one column."""
    width = max(shard.summary.shape[1] for shard in shards if shard.summary is not None)
    parts = [shard.theta[:, :1] * np.nan if shard.summary is None else shard.summary for shard in shards]
    return np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])


def read_file(path: Path, kind: str, device: "torch.device | None", only: Collection[str] | None = None) -> Any:
    """`checkpoint.read`, for a file of a store."""
    try:
        return checkpoint.read(path, kind, device, only)
    except CheckpointError as error:
        hint = ". Move it away to redo only its simulations" if kind == "shard" and "upgrade" not in str(error) else ""
        raise StoreError(f"{error}{hint}") from None


@dataclass(frozen=True)
class Shards:
    """Those in one folder."""

    path: Path

    def plan_path(self, start: int) -> Path:
        return self.path / f"plan-{start:09d}.safetensors"

    def outlines(self) -> list[Plan]:
        """The plans without their proposals."""
        fields = ("purpose", "round", "start", "theta", "seeds", "made_at")
        return [Plan(**read_file(path, "plan", None, fields)) for path in sorted(self.path.glob("plan-*.safetensors"))]

    def some_facts(self, *keys: str) -> dict[str, Any]:
        return read_file(self.path / FACTS, "store", None, keys) if (self.path / FACTS).exists() else {}

    def paths(self, start: int | None = None) -> list[Path]:
        """Of all shards, or of those of the plan that has this start. Lost ones come last."""
        paths = self.path.glob(f"shard-{'' if start is None else f'{start:09d}-'}*.safetensors")
        return sorted(paths, key=lambda path: (is_lost(path), path))

    def starts(self) -> set[int]:
        """Of the plans that have shards."""
        return {int(path.name.split("-")[1]) for path in self.paths()}

    def ids(self, start: int | None = None) -> dict[Path, np.ndarray]:
        """What each shard holds, without reading its data. The caller holds the store."""
        try:
            return {path: checkpoint.peek(path, "shard", "index") for path in self.paths(start)}
        except CheckpointError as error:
            raise StoreError(f"{error}. Move it away to redo only its simulations") from None

    def missing(self, plan: Plan) -> np.ndarray:
        return np.setdiff1d(plan.ids, np.concatenate([plan.ids[:0], *self.ids(plan.start).values()]))

    def read(self, path: Path) -> Shard:
        return read_file(path, "shard", None)

    def evidence(self) -> list[Data]:
        """Simulations from the smallest shards, which show how all are read."""
        sizes = {path: path.stat().st_size for path in self.paths() if not is_lost(path)}
        found, total = list[Data](), 0
        for path in sorted(sizes, key=sizes.__getitem__):
            if (data := self.read(path).data) is not None:
                found, total = [*found, data[:_MOST_EVIDENCE]], total + sizes[path]
                if (data.value_count and not ambiguous_parts(data) and data.layout.varies) or total > _EVIDENCE_BYTES:
                    break
        return found

    def each(self, start: int | None = None) -> Iterator[Shard]:
        """Each simulation comes once, though a merge that was cut off leaves two copies. Lost ones come last."""
        seen, read = set[int](), set[Path]()
        # The list is made again, as a run may merge shards while another process reads them.
        while paths := [path for path in self.paths(start) if path not in read]:
            read.update(paths)
            for path in paths:
                try:
                    shard = self.read(path)
                except StoreError:
                    if path.exists():
                        raise
                    continue
                fresh = np.array([number not in seen for number in shard.index.tolist()])
                seen.update(shard.index.tolist())
                if fresh.any():
                    yield shard if fresh.all() else shard[fresh]

    def add(self, plan: Plan, shard: Shard) -> None:
        self._write(plan, shard)
        sizes = {path: path.stat().st_size for path in self.paths(plan.start) if is_lost(path) == shard.lost}
        small = sorted((path for path, size in sizes.items() if size < _SMALL_BYTES), key=sizes.__getitem__)
        if len(small) > _MOST_SMALL_SHARDS:
            self._merge(plan, sorted(small[: -_MOST_SMALL_SHARDS // 2]))

    def _merge(self, plan: Plan, paths: list[Path]) -> None:
        shards = {path: self.read(path) for path in paths}
        for kind in {shard.kind for shard in shards.values()}:
            if len(alike := [path for path in paths if shards[path].kind == kind]) > 1:
                self._write(plan, Shard.merged([shards[path] for path in alike]))
                for path in alike:
                    path.unlink()

    def _write(self, plan: Plan, shard: Shard) -> None:
        name = f"shard-{plan.start:09d}-{int(shard.index.min()):09d}-{uuid.uuid4().hex[:6]}"
        checkpoint.write(self.path / (name + (_LOST_SUFFIX if shard.lost else ".safetensors")), "shard", shard)


def is_lost(path: Path) -> bool:
    return path.name.endswith(_LOST_SUFFIX)
