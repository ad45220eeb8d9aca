"""Recognising the compressor of a store of format 2, which knows a user's function only by its bytecode."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from torchdelfi.data.dataset import Data
from torchdelfi.execution.verification import CODE_KEY
from torchdelfi.simulation.shards import summaries_of
from torchdelfi.simulation.store import Store

_CHANCE = 1e-3  # that the summaries of one function seem to be those of two


def may_have_its_summaries(store: Store, summarise: Callable[[Data], np.ndarray]) -> bool:
    """Return whether a function with other bytecode than the store's may still be the one that made its summaries.

    It may if the store was used with another version of Python, and the summaries of a plan's raw simulations pass a
    Kolmogorov-Smirnov test against its stored ones. No simulation has both, so nothing more exact can be compared.
    """
    if not any(key.startswith("code_python_") and key != CODE_KEY for key in store.facts()):
        return False
    for plan in store.files.outlines():
        shards = list(store.shards(plan))
        raw = [shard.data for shard in shards if shard.data and shard.data.successful().any()]
        reduced = [shard for shard in shards if shard.summary is not None]
        if raw and reduced:
            ours, theirs = np.concatenate(list(map(summarise, raw))), summaries_of(reduced)
            if ours.shape[1] != theirs.shape[1]:
                return False
            if np.nanmin(stats.ks_2samp(ours, theirs, nan_policy="omit").pvalue) < _CHANCE / ours.shape[1]:
                return False
    return True
