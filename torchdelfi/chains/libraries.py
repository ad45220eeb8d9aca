"""The chains that GetDist and anesthetic read: those of CosmoMC, Cobaya, PolyChord, MultiNest and UltraNest."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.chains.chain import Bounds, Chain
from torchdelfi.io.chains import quiet
from torchdelfi.io.extras import imported
from torchdelfi.io.unpacking import reading

NESTED = "a nested sampler"


def of_getdist(source: Any, kind: str = "a GetDist chain") -> Chain:
    """From an `MCSamples`."""
    chain = Chain(kind, np.array(source.samples, float), None, np.array(source.weights, float))
    chain = _described(chain, source.getParamNames(), source.ranges)
    if source.sampler == "nested":
        return replace(chain, kind=NESTED)
    offsets = source.chain_offsets
    chain = chain.in_order(None if offsets is None or offsets[-1] != len(chain.samples) else np.diff(offsets).tolist())
    temperature = float(source.properties.params.get("temperature", 1)) if source.properties else 1.0
    return chain if temperature == 1 else chain.cooled(temperature, np.array(source.loglikes, float))


def read_getdist(root: Path) -> Chain:
    with reading(root), quiet():
        from getdist import loadMCSamples

        source = loadMCSamples(str(root.absolute()), no_cache=True)
    return of_getdist(source, f"the {'Cobaya' if source.paramNames.info_dict else 'GetDist'} chain {root.name}")


def of_anesthetic(source: Any) -> Chain:
    """From its `Samples`, whose weights are in the index, where no other code would see them."""
    table = source.drop_labels() if source.islabelled() else source
    names = [name for name in table.columns if name not in ("logL", "logL_birth", "nlive", "chain")]
    has_names = all(isinstance(name, str) for name in names)
    samples, weights = table[names].to_numpy(float), np.array(source.get_weights(), float)
    chain = Chain(NESTED if "nlive" in table else "anesthetic", samples, tuple(names) if has_names else None, weights)
    if "nlive" in table:
        return chain
    return chain.in_order(
        table["chain"].groupby(table["chain"].to_numpy(), sort=False).size().tolist() if "chain" in table else None
    )


def read_nested(root: Path, prefix: str) -> Chain:
    """The names of its files begin with the `prefix`."""
    with reading(root), quiet():
        from getdist.paramnames import ParamNames
        from getdist.parampriors import ParamBounds

        chain = of_anesthetic(imported("anesthetic", root).read_chains(prefix))
        if not Path(f"{prefix}.paramnames").is_file():
            return chain
        has_ranges = Path(f"{prefix}.ranges").is_file()
        return _described(
            chain, ParamNames(f"{prefix}.paramnames"), ParamBounds(f"{prefix}.ranges" if has_ranges else None)
        )


def _described(chain: Chain, parameters: Any, ranges: Any) -> Chain:
    """With what GetDist's `ParamNames` and `ParamBounds` say."""
    bounds: dict[str, Bounds] = {
        each.name: (ranges.getLower(each.name), ranges.getUpper(each.name)) for each in parameters.names
    }
    return replace(
        chain,
        names=tuple(bounds),
        derived=frozenset(each.name for each in parameters.names if each.isDerived),
        aliases={alias: each.name for each in parameters.names for alias in each.renames},
        bounds=bounds,
        labels={each.name: each.label for each in parameters.names if each.label},
        periodic=tuple(sorted(ranges.periodic)),
    )
