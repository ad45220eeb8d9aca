"""The run folder: what it holds, and when it may be written over."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from torchdelfi.cli import blinding, resolve, terminal
from torchdelfi.cli.config import Config
from torchdelfi.core.errors import DelfiError, InputError, StoreClash
from torchdelfi.core.names import SIMULATIONS
from torchdelfi.io.folders import is_collection, numbered_entries, visible
from torchdelfi.io.reference import Reference
from torchdelfi.io.unpacking import reading
from torchdelfi.model.loading import MODEL
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.simulation.store import Store
from torchdelfi.storage.atomic import write_atomically

T = TypeVar("T")
SUMMARY = "summary.json"
_RESULTS = (SUMMARY, MODEL, "chain.txt")
SIMULATOR_KEYS = frozenset({"simulator", "program"})
_OF_NO_ACCOUNT = {
    "device",
    "workers",
    "scheduler",
    "store",
    "timeout",
    "takes",
    "derived",
    "axis",
    "on_lost",
    "blind",
    "verify",
}
_DIGEST_LENGTH = 16  # hexadecimal digits, as run folders have them


def file_digest(reference: str | Path) -> str | None:
    """Of a file, or of the file in `FILE:NAME`."""
    path = Reference.parse(reference).path
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        return None
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]


def data_digest(reference: str | Path) -> str | None:
    """Of a file, or of the names and the contents of the numbered files that a folder or a glob has."""
    path = Reference.parse(reference).path
    if not is_collection(path):
        return file_digest(reference)
    entries = numbered_entries(path) or {".": path}
    files = {
        name if file == entry else f"{name}/{file.name}": file
        for name, entry in entries.items()
        for file in (visible(entry) if entry.is_dir() else [entry])
    }
    listing = "".join(f"{name} {file_digest(file)}\n" for name, file in files.items())
    return hashlib.sha256(os.fsencode(listing)).hexdigest()[:_DIGEST_LENGTH]


def observation_identity(reference: str | Path) -> str | None:
    """The content, and what `:NAME` or `:ROW` picks from it."""
    digest, selector = data_digest(reference), Reference.parse(reference).selector
    return digest if digest is None or selector is None else f"{digest}:{selector}"


def identity_of(config: Config) -> dict[str, Any]:
    """What makes a run the run it is. Files count by their content, so a project folder can move."""

    def by_content(value: Any, digest_of: Callable[[str], str | None]) -> Any:
        digest = digest_of(value) if isinstance(value, str) and Path(value).is_absolute() else None
        return value if digest is None else f"{Path(value).name} {digest}"

    settings = config.model_dump(exclude=_OF_NO_ACCOUNT, exclude_defaults=True)
    for key, value in settings.items():
        # The folder of a supernova release, or of a run whose compressor is reused, counts by its path.
        if key == "program":
            settings[key] = resolve.simulator(config).digest()
        elif key == "estimator":
            settings[key] = value | {"kind": by_content(value["kind"], file_digest)}
        elif key == "cheap":
            files = value["data"] if isinstance(value["data"], dict) else {"data": value["data"]}
            settings[key] = [by_content(item, data_digest) for item in (value["theta"], *files.values())]
        elif key != "observed" and not (key == "data" and config.theta):
            settings[key] = by_content(value, file_digest)
        elif isinstance(value, dict):
            settings[key] = {name: by_content(item, data_digest) for name, item in value.items()}
        else:
            settings[key] = by_content(value, data_digest)
    return json.loads(json.dumps(settings | {"simulations": config.simulations}).replace("Infinity", "1e308"))


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError:
        raise InputError(f"{folder} is not a finished run: it has no {SUMMARY}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("identity"), dict):
        raise InputError(f"{path} was not written by torchdelfi")
    return summary


def claim(folder: Path, identity: dict[str, Any], overwrite: bool, allowed: Set[str] = frozenset()) -> set[str]:
    """Refuse a folder that holds a different finished run, and return the keys that differ.

    A larger budget is the same run. So is one that differs in the `allowed` keys, which the caller checks otherwise.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, and {folder} is a file")
    if not any((folder / name).exists() for name in _RESULTS):
        return set()
    try:
        old = read_summary(folder)["identity"]
    except InputError:
        changed = set() if (folder / "simulations").is_dir() and not (folder / SUMMARY).exists() else {"origin"}
    else:
        changed = {key for key in old | identity if old.get(key) != identity.get(key)}
        if changed - allowed == {"simulations"} and old.get("simulations", 0) < identity.get("simulations", 0):
            return changed - {"simulations"}
    if changed - allowed and not overwrite:
        names = ", ".join(sorted(changed)[:4])
        raise InputError(f"{folder} holds a run that differs in {names}; use another --out, or --overwrite")
    return changed


def claim_comparison(folder: Path, identity: dict[str, Any], overwrite: bool) -> None:
    """Refuse a folder that holds a run, or a comparison of another problem."""
    path, text = folder / "problem.json", json.dumps(identity, sort_keys=True) + "\n"
    if (folder / SUMMARY).exists() or blinding.is_blind(folder):
        raise InputError(f"{folder} holds a trained run; write the comparison to another --out")
    if path.is_file() and path.read_bytes() != text.encode():
        if not overwrite:
            raise InputError(
                f"{folder} holds a comparison of another problem or seed; use another --out, or --overwrite"
            )
        clear_comparison(folder)
    write_atomically(path, text)


def clear_comparison(folder: Path) -> None:
    """Set the simulations of a comparison aside, and delete what was computed from them."""
    _numbered(folder / "simulations")
    shutil.rmtree(folder / "finished", ignore_errors=True)
    for plot in (*folder.glob("posteriors_*.png"), *folder.glob("abc_*.png"), *folder.glob("accuracy.png")):
        plot.unlink()


def share_simulations(source: Path, out: Path) -> None:
    """Give a folder that has no store that of another run. Its files never change, so links serve where they can."""
    if not Store(source / SIMULATIONS).plans():
        raise InputError(f"{source} holds no simulations to reuse")
    if (out / SIMULATIONS).exists():
        return
    with Store(source / SIMULATIONS).locked(), staged(out) as scratch:
        (scratch / SIMULATIONS).mkdir()
        for path in (source / SIMULATIONS).glob("*.safetensors"):
            try:
                os.link(path, scratch / SIMULATIONS / path.name)
            except OSError:
                shutil.copyfile(path, scratch / SIMULATIONS / path.name)


def set_aside(store: Store) -> None:
    if store.path.is_dir():
        with store.locked():
            _numbered(store.path)


def afresh_if_needed(attempt: Callable[[], T], clear: Callable[[], None], overwrite: bool) -> T:
    """Return the result of `attempt`. If the store clashes with it, refuse, or with `overwrite` clear it and retry."""
    try:
        return attempt()
    except StoreClash as clash:
        if not overwrite:
            raise StoreClash(f"{clash} (another --out, or --overwrite to set it aside)") from None
    clear()
    return attempt()


def _numbered(path: Path) -> None:
    """Simulations are never deleted: those that no longer fit their folder get a number."""
    if path.exists():
        names = (path.with_name(f"{path.name}.{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        terminal.say(f"Starting afresh. The earlier simulations are in {kept}")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if all were made, the summary last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
            for path in sorted(Path(scratch).iterdir(), key=lambda path: path.name == SUMMARY):
                path.replace(folder / path.name)
    except OSError as error:
        raise DelfiError(f"cannot write in {folder}: {error.strerror or error}") from error


def summarise(posterior: Posterior, identity: dict[str, Any], seconds: float) -> dict[str, Any]:
    summary = {
        "parameters": posterior.marginals(),
        "log_evidence": asdict(posterior.log_evidence),
        "error": posterior.error,
        "warnings": posterior.warnings,
        "notes": [],
        "timings": {"posterior": seconds},
        "diagnostics": [asdict(finding) for finding in posterior.findings],
        "identity": identity,
    }
    if discrete := posterior.prior.discrete:
        summary["probabilities"] = {
            name: {str(key): p for key, p in posterior.probabilities(name).items()} for name in discrete
        }
    if bands := posterior.bands():
        summary["bands"] = {name: {key: each.tolist() for key, each in own.items()} for name, own in bands.items()}
    if (model := posterior.model) is None:
        return summary
    record = model.record
    if (
        len(posterior.data) == 1
        and (marginal := model.likelihood.marginal_log_prob(posterior.summaries.x[0])) is not None
    ):
        summary["log_evidence"] = asdict(posterior.log_evidence) | {"from_marginal_mixture": marginal}
    return summary | {
        "simulations": record.simulations,
        "failures": record.failures,
        "lost": record.lost,
        "rounds": record.rounds,
        "compressor": model.compressor.description,
        "estimator": model.likelihood.description,
        "notes": [*record.notes, *(f"{name} is fixed at {value:g}." for name, value in posterior.fixed.items())],
        "timings": record.seconds | {"posterior": seconds},
    }
