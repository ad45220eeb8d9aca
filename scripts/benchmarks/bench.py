"""What the benchmark suites share."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from torchdelfi.core.errors import InputError
from torchdelfi.storage.cache import Cache

Row = dict[str, Any]
T = TypeVar("T")


class MissingData(InputError):
    """A suite's outside files were not given."""


def located(folder: Path | None, pattern: str, source: str) -> Path:
    """The first match at any depth of the folder."""
    if found := folder and min(folder.rglob(pattern), default=None):
        return found
    raise MissingData(f"this suite needs --data, a folder with {source}")


@dataclass(frozen=True)
class Bench:
    cache: Cache
    seeds: int
    data: Path | None = None  # the files that a suite needs from elsewhere
    only: str = ""  # run the cases whose name has this text

    def runs(self, case: str, measure: Callable[[int], Row], count: int | None = None) -> list[Row]:
        """One measurement for each seed, or none if the case is not wanted."""
        seeds = range(count or self.seeds) if self.only in case else ()
        return [self.cache(f"{case} {seed}", partial(measure, seed)) for seed in seeds]

    def rows(
        self, case: str, measure: Callable[[int], Row], count: int | None = None, over: Any = statistics.median
    ) -> list[Row]:
        """One row, of each figure's median over the seeds."""
        runs = self.runs(case, measure, count)
        return [{"case": case} | {key: over([run[key] for run in runs]) for key in runs[0]}] if runs else []


def timed(function: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start
