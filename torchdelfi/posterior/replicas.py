"""Independent runs of the sampler on one posterior, whose agreement ArviZ can test."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.errors import DelfiError
from torchdelfi.core.seeding import Random, derive
from torchdelfi.posterior.sampler import Sampler

_CHAINS = 4  # as Vehtari et al. (2021) recommend for R-hat


def as_arviz(
    sampler: Sampler, chain: Tensor, with_derived: Callable[[Tensor], Tensor], names: Sequence[str], seed: int
) -> Any:
    """Return a `DataTree` with four chains, which together are as long as `chain`.

    The first is the start of `chain`, which `sampler` drew. Each of the others has a search of its own from the prior,
    as chains that shared one would agree even where it had missed a mode.
    """
    try:
        from arviz_base import from_dict
    except ImportError:
        raise DelfiError("this needs ArviZ: pip install arviz-base") from None
    chains = [chain[: len(chain) // _CHAINS]]
    for number in range(1, _CHAINS):
        random = Random(derive(seed, "replica", number), chain.device)
        chains.append(with_derived(Sampler.of(sampler.target, random).sample(len(chains[0]), random)[0]))
    columns = torch.stack(chains).permute(2, 0, 1).numpy(force=True)
    return from_dict({"posterior": dict(zip(names, columns, strict=True))})
