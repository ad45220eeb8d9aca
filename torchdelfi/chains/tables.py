"""Samples in a table or an array, in memory or in any file that we read."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchdelfi.chains.chain import Chain
from torchdelfi.chains.weights import is_weight, suggests_weights, weights_among
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import as_array
from torchdelfi.data.labelled import column_names, named_columns
from torchdelfi.data.labels import are_positions, spelling
from torchdelfi.io import selection
from torchdelfi.io.formats import opened
from torchdelfi.io.reference import Reference
from torchdelfi.io.table import Archive, Table

# What samplers write beside the parameters.
_DENSITY = re.compile(
    r"(minus|-)?(log|ln)_?(post(erior)?|prob|prior|like(lihood)?|l|p|l_birth)(__.*)?|chi2(__.*)?|lp__"
)
_MEMBER = re.compile(r"\.?(chain|walker)(_?(id|index|number|no))?_*")  # says to which chain a row belongs
_STEP = re.compile(r"\.?(draw|iter(ation)?|step)_*")
_BOOKKEEPING = re.compile("|".join([_DENSITY.pattern, _MEMBER.pattern, _STEP.pattern, "nlive"]))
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

    asked = set(map(spelling, names or ()))
    others = [label for label in labels if spelling(label) not in asked]
    wanted = list(names or [str(label) for label in others if not _is_no_parameter(label, table)])
    found = named_columns(table, wanted, "the samples")
    assert found is not None
    samples = np.asarray(found.values, float)
    walkers, samples = samples[0].size // len(wanted), samples.reshape(-1, len(wanted))
    columns = _numeric_columns(table, others, len(samples))
    candidates = {label: values for label, values in columns.items() if not _BOOKKEEPING.fullmatch(spelling(label))}
    weights, ambiguity = weights_among(candidates, are_taken=not names)
    chain = Chain(kind, samples, tuple(wanted), weights, ambiguity=ambiguity).in_order(lengths, walkers)
    columns = {spelling(label): values for label, values in columns.items()}
    return _with_temperature(_with_order(chain, columns), columns)


def _is_no_parameter(label: Any, table: Any) -> bool:
    name = spelling(label)
    if _STEP.fullmatch(name):  # a parameter may be called step too
        return all((values % 1 == 0).all() for values in _numeric_columns(table, [label]).values())
    return is_weight(label) or _BOOKKEEPING.fullmatch(name) is not None


def _numeric_columns(table: Any, labels: Sequence[Any], length: int | None = None) -> dict[str, np.ndarray]:
    """Return those of some columns that have a number for each sample. A column of weights must have."""
    columns = {}
    for label in labels:
        with suppress(*() if is_weight(label) else (InputError,)):
            found = named_columns({str(label): table[label]}, [str(label)], "the samples")
            assert found is not None
            values = np.asarray(found.values, float).ravel()
            if length not in (None, len(values)):
                raise InputError(f"there are {length:,} samples, but {len(values):,} values of {label}")
            columns[str(label)] = values
    return columns


def _with_order(chain: Chain, columns: Mapping[str, np.ndarray]) -> Chain:
    """Find each row's place in its chain, from a table's further columns. A sorted table has no burn-in to find."""
    members = [values for name, values in columns.items() if _MEMBER.fullmatch(name)]
    densities = [values for name, values in columns.items() if _DENSITY.fullmatch(name)]
    chain = chain.perhaps_sorted_by(densities)
    return chain.in_chains(np.column_stack(members)) if members else chain


def _with_temperature(chain: Chain, columns: Mapping[str, np.ndarray]) -> Chain:
    """Find the temperature from Cobaya's columns, of which only minuslogpost is tempered."""
    if not {"minuslogpost", "minuslogprior", "chi2"} <= columns.keys():
        return chain
    tempered, untempered = columns["minuslogpost"], columns["minuslogprior"] + columns["chi2"] / 2
    temperature = float(np.nanmedian(untempered / np.where(tempered, tempered, np.nan)))
    return replace(chain, temperature=temperature, minus_log_density=tempered)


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
        main = keys[0] if keys else next(iter(content))
        table, beside = content[main](), _columns_beside(content, main)
    if table.columns is not None:
        return of_table(columns_of(table, names) | beside, names, kind)
    samples = table.numbers()
    # A run of emcee that was cut short leaves zeros where it had made room for further steps.
    samples = samples[: np.flatnonzero(samples.any((1, 2))).max(initial=-1) + 1] if samples.ndim == 3 else samples
    chain = of_array(samples, kind)
    if not beside:
        return chain
    chain = chain.picked([name for name in names or () if name not in beside])
    own = chain.names or [f"theta_{i + 1}" for i in range(chain.samples.shape[1])]
    columns = dict(zip(own, chain.samples.T.reshape(len(own), -1, chain.walkers), strict=True))
    return of_table(columns | beside, names or own, chain.kind)


def _columns_beside(content: Archive, main: str) -> dict[str, np.ndarray]:
    """Read the arrays of a file that may be weights of the samples in `main`: those of its group with such a name."""
    group = main.removesuffix(selection.last_name(main))
    own = {key.removeprefix(group): read for key, read in content.items() if key.startswith(group) or "/" not in key}
    return {name: read().numbers() for name, read in own.items() if suggests_weights(name)}


def columns_of(table: Table, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Those that hold text are left out. One that is damaged is refused if it is needed."""
    table, asked = table.without_spacers(), set(map(spelling, names or ()))
    return {
        str(name): table.with_columns([place]).numbers()[:, 0]
        for place, name in enumerate(table.columns or ())
        if place not in table.faults
        or spelling(name) in asked
        or is_weight(name)
        or not (names or place in table.texts)
    }
