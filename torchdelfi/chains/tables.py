"""Samples in a table or an array, in memory or in any file that we read."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchdelfi.chains.chain import Chain
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import as_array
from torchdelfi.data.labelled import column_names, named_columns
from torchdelfi.data.labels import are_positions, spelling
from torchdelfi.io import selection
from torchdelfi.io.formats import opened
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Table

_WEIGHT = re.compile(r"weights?|mult(iplicity)?")
_LOG_WEIGHT = re.compile(r"(log|ln)_?(weights?|wt)|log_w")
# What samplers write beside the parameters.
_BOOKKEEPING = re.compile(
    r"(minus|-)?(log|ln)_?(post(erior)?|prob|prior|like(lihood)?|l|p|l_birth)(__.*)?|chi2(__.*)?|nlive|lp__|"
    r"chain|draw|walker|iteration"
)
_SAMPLES = ("chain", "samples")


def of_array(value: Any, kind: str = "an array") -> Chain:
    """Of shape (samples, parameters), or (steps, walkers, parameters) as emcee has it."""
    samples = as_array(value, "the samples")
    if not 0 < samples.ndim <= 3 or samples.size == 0:
        raise InputError(
            f"the samples must have shape (samples, parameters) or (steps, walkers, parameters), got {samples.shape}"
        )
    if samples.ndim < 3 or samples.shape[2] == 1 == samples.shape[1]:
        return Chain(kind, samples.reshape(len(samples), -1), None).in_order()
    steps, walkers, size = samples.shape
    chain = Chain(f"{kind} of {steps:,} steps of {walkers:,} walkers", samples.reshape(-1, size), None)
    return chain.in_order(walkers=walkers)


def of_table(
    table: Any, names: Sequence[str] | None, kind: str = "a table", lengths: Sequence[int] | None = None
) -> Chain:
    """From a table or a dict of columns. One that is among the `names` is a parameter, whatever it is called."""
    labels = list(table) if isinstance(table, Mapping) else list(column_names(table) or ())
    if are_positions(labels):
        return of_array(np.column_stack([table[label] for label in labels]), kind)

    def column(label: Any) -> np.ndarray:
        found = named_columns({str(label): table[label]}, [str(label)], "the samples")
        assert found is not None
        return np.asarray(found.values[..., 0], float)

    asked = set(map(spelling, names or ()))
    others = {spelling(label): label for label in labels if spelling(label) not in asked}
    plain, logarithmic = (
        [label for name, label in others.items() if form.fullmatch(name)] for form in (_WEIGHT, _LOG_WEIGHT)
    )
    unused = {*plain, *logarithmic, *(label for name, label in others.items() if _BOOKKEEPING.fullmatch(name))}
    wanted = list(names or [str(label) for label in labels if label not in unused])
    found = named_columns(table, wanted, "the samples")
    assert found is not None
    samples = np.asarray(found.values, float)
    walkers, samples = samples[0].size // len(wanted), samples.reshape(-1, len(wanted))
    weights = _weights([column(label).ravel() for label in plain], [column(label).ravel() for label in logarithmic])
    chain = Chain(kind, samples, tuple(wanted), weights).in_order(lengths, walkers)
    if not {"minuslogpost", "minuslogprior", "chi2"} <= others.keys():
        return chain
    # Cobaya's columns, of which only the first is tempered.
    tempered, prior, chi_square = (column(others[name]) for name in ("minuslogpost", "minuslogprior", "chi2"))
    return chain.cooled(float(np.nanmedian((prior + chi_square / 2) / np.where(tempered, tempered, np.nan))), tempered)


def from_logarithms(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_weights[np.isfinite(log_weights)].max(initial=-np.finfo(float).max))


def _weights(plain: list[np.ndarray], logarithmic: list[np.ndarray]) -> np.ndarray | None:
    options = [*plain, *map(from_logarithms, logarithmic)]
    if any(not np.allclose(other / other.max(), options[0] / options[0].max(), 1e-3, 1e-4) for other in options[1:]):
        raise InputError("the samples have several columns of weights, which differ; keep one")
    return options[0] if options else None


def of_file(source: Reference, names: Sequence[str] | None) -> Chain:
    """A table; an array for each parameter; or one array of samples, as in emcee's HDF5 file."""
    kind = f"the file {source.path.name}"
    with opened(source.path, names or ()) as whole:
        content, steps = selection.narrowed(whole, source.steps)
        if steps:
            raise InputError(f"{source.path} has no array or group named {steps[0]!r}")
        if isinstance(content, Table):
            return (
                of_array(content.without_spacers().numbers(), kind)
                if content.columns is None
                else of_table(columns_of(content, names), names, kind)
            )
        keys = [key for key in content if selection.last_name(key).lower() in _SAMPLES]
        if len(keys) > 1:
            raise InputError(f"{source.path} holds {', '.join(keys)}; name one, as in {source.path.name}:{keys[0]}")
        if not keys and (len(content) > 1 or names and selection.named_arrays(source.path, content, names)):
            return of_table({key: read().numbers() for key, read in content.items()}, names, kind)
        table = content[keys[0] if keys else next(iter(content))]()
        beside = {key: read().numbers() for key, read in content.items() if _is_weight(key)}
    if table.columns is not None:
        return of_table(columns_of(table, names) | beside, names, kind)
    samples = table.numbers()
    # A run of emcee that was cut short leaves zeros where it had made room for further steps.
    samples = samples[: np.flatnonzero(samples.any((1, 2))).max(initial=-1) + 1] if samples.ndim == 3 else samples
    if not beside:
        return of_array(samples, kind)
    chain = of_array(samples, kind).picked(names)
    own = chain.names or [f"theta_{i + 1}" for i in range(chain.samples.shape[1])]
    return of_table(
        dict(zip(own, chain.samples.T, strict=True)) | {key: w.ravel() for key, w in beside.items()}, own, kind
    )


def _is_weight(key: str) -> bool:
    return any(form.fullmatch(spelling(key)) for form in (_WEIGHT, _LOG_WEIGHT))


def columns_of(table: Table, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Those that hold text are left out. One that is damaged is refused if it is needed."""
    table, asked = table.without_spacers(), set(map(spelling, names or ()))
    return {
        str(name): table.with_columns([place]).numbers()[:, 0]
        for place, name in enumerate(table.columns or ())
        if place not in table.faults
        or spelling(name) in asked
        or _is_weight(str(name))
        or not (names or place in table.texts)
    }
