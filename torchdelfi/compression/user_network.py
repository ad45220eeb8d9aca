"""A user's own `torch.nn.Module` as the compressor.

It trains on the even simulations and the estimator gets the odd ones, so that none of its over-fitting is passed on.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchdelfi.compression.candidates.screening import significant
from torchdelfi.compression.compressor import Projection
from torchdelfi.compression.emulation.kernel import standard_coordinates
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import fold_numbers
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.data.layout import Layout
from torchdelfi.stats.module_training import train_module
from torchdelfi.stats.moments import spread

_BATCH = 32  # small, as there are few simulations and each may be large
_RATE, _WEIGHT_DECAY = 2e-3, 0.05  # the usual ones for AdamW on small networks
_HELD_OUT = 6  # one in so many of the network's simulations decides when to stop
_PATIENCE = 8  # checks; a network that starts from random weights can rest on a plateau
_MOST_CHECKED = 500  # held-out rows, which bounds the cost of a check
_USUAL_SIZES = (0.03, 30.0)  # a network is initialised for inputs of about one, and trains badly beyond these
_FREEDOM = 4.0  # of the Student loss, under which a few wild simulations do not steer the training
_SAME_OUTPUT = 1e-3  # in standard units: single precision rounds differently on another machine


def is_trainable(value: Any) -> bool:
    return isinstance(value, nn.Module) and any(weight.requires_grad for weight in value.parameters())


@storable("user_network")
@dataclass(frozen=True, eq=False)
class UserNetwork:
    """A checkpoint holds the weights and no code, so the module is needed again for a new observation."""

    name: str
    layout: Layout
    offsets: Tensor  # for each part; its inputs are (value - offset) / scale
    scales: Tensor
    batched: bool  # whether the module takes a first axis over simulations
    weights: dict[str, Tensor]
    example: tuple[Tensor, Tensor] | None = None  # a row and its output, by which to know the module again
    module: nn.Module | None = field(default=None, metadata=TRANSIENT)

    def __call__(self, rows: Tensor) -> Tensor:
        if self.module is None:
            raise InputError(
                f"this model compresses with the network {self.name}. The checkpoint holds its weights but not its "
                "code; pass a module of the same design, as in td.load(path, compressor=module)"
            )
        with torch.no_grad():
            self.module.to(rows.device).eval()
            return in_chunks(self.outputs, rows.nan_to_num(0.0, 0.0, 0.0), size=_BATCH).double()

    def outputs(self, rows: Tensor) -> Tensor:
        """The module gets a tensor of its own type and of a simulation's shape, or a dict of those."""
        assert self.module is not None
        dtype, inputs = next(self.module.parameters()).dtype, {}
        pieces = rows.split([part.size for part in self.layout.parts], 1)
        for part, values, offset, scale in zip(self.layout.parts, pieces, self.offsets, self.scales, strict=True):
            inputs[part.name] = (
                ((values - offset) / scale).to(dtype).reshape(len(rows), *part.shape or (1,), *(2,) * part.complex)
            )
        if self.batched:
            result = self.module(inputs.get(None, inputs))
            if len(result) != len(rows):
                raise ValueError(f"it returned {len(result)} rows for {len(rows)} simulations")
            return result.reshape(len(rows), -1)
        each = ({name: values[row] for name, values in inputs.items()} for row in range(len(rows)))
        return torch.stack([self.module(parts.get(None, parts)).flatten() for parts in each])

    def supplied(self, module: Any) -> "UserNetwork":
        if not isinstance(module, nn.Module):
            raise InputError(f"compressor must be the network {self.name}, as in training; got {type(module).__name__}")
        again = replace(self, module=copy.deepcopy(module))
        assert again.module is not None and self.example is not None
        try:
            again.module.load_state_dict(self.weights)
            same = torch.allclose(again(self.example[0]), self.example[1], _SAME_OUTPUT, _SAME_OUTPUT)
        except RuntimeError as error:
            raise InputError(f"the network that was passed is not of the design of {self.name}: {error}") from None
        if not same:
            raise InputError(f"the network that was passed does not give the summaries that {self.name} gave")
        return again


def untrained(module: nn.Module, layout: Layout, rows: Tensor) -> UserNetwork:
    """A copy of the module, once it has been seen to take these rows."""
    if layout.varies:
        raise InputError(
            f"a network needs simulations of one shape, and these vary ({layout}); pad them, or use td.Catalogue()"
        )
    zeros, errors = rows.new_zeros(len(layout.parts)), []
    for batched in (True, False):
        trainee = copy.deepcopy(module).to(rows.device)
        network = UserNetwork(type(module).__name__, layout, zeros, zeros + 1, batched, {}, module=trainee)
        try:
            with seeded_globals(0):  # a lazy module draws its weights now
                network(rows[:1].expand(3, -1))
        except Exception as error:
            errors.append(error)
        else:
            return network
    raise InputError(
        f"the network {type(module).__name__} cannot take a batch of simulations ({layout}); it raised "
        f"{type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


def train_network(
    module: nn.Module, layout: Layout, theta: Tensor, rows: Tensor, groups: Tensor, taught: Tensor, random: Random
) -> tuple[UserNetwork, Projection, Tensor]:
    """The network, the linear head from its output to the parameters, and their summaries of the rows not `taught`.

    Data of an unusual size are tried both as they are, which the module may expect, and standardised.
    """
    targets, candidates = standard_coordinates(theta), [untrained(module, layout, rows)]
    parts = rows[taught][:_MOST_CHECKED].split([part.size for part in layout.parts], 1)
    means, widths = (torch.stack([moment(part) for part in parts]) for moment in (torch.mean, torch.std))
    if ((widths < _USUAL_SIZES[0]) | (means.abs() + widths > _USUAL_SIZES[1])).any():
        candidates.append(replace(untrained(module, layout, rows), offsets=means, scales=widths.where(widths > 0, 1.0)))
    with seeded_globals(random.seed()):
        results = [
            (*_descend(network, rows[taught], targets[taught], groups[taught], random), network)
            for network in candidates
        ]
    loss, head, network = min(results, key=lambda result: result[0])
    if not math.isfinite(loss):
        raise InputError(f"the network {network.name} gives NaN or infinity for these simulations")

    assert network.module is not None
    state = network.module.state_dict()
    weights = {name: weight.float() if weight.dtype == torch.bfloat16 else weight for name, weight in state.items()}
    network = replace(network, weights=weights, example=(rows[:1].clone(), network(rows[:1])))
    summaries = head(network(rows[~taught]))
    kept = significant(summaries, targets[~taught], groups[~taught])
    return network, Projection(head.centre, head.matrix[:, kept], head.offset[kept]), summaries[:, kept]


def _descend(
    network: UserNetwork, rows: Tensor, targets: Tensor, groups: Tensor, random: Random
) -> tuple[float, Projection]:
    """Leaves the module with the weights that did best on held-out rows. Returns their loss and their head."""
    module, order = network.module, random.permutation(len(rows))
    is_held = (fold_numbers(groups, _HELD_OUT) == 0)[order]
    assert module is not None
    held_out, training = order[is_held][:_MOST_CHECKED], order[~is_held]
    start = network(rows[training[:_MOST_CHECKED]])
    centre, scale = start.mean(0), spread(start) * math.sqrt(start.shape[1])
    matrix = nn.Parameter(0.1 * random.normal(start.shape[1], targets.shape[1]))
    offset, log_width = (nn.Parameter(torch.zeros_like(targets[0])) for _ in range(2))

    def head() -> Projection:
        return Projection(centre, matrix / scale[:, None], offset)

    def batch_loss() -> Tensor:
        chosen = training[random.integers(len(training), (_BATCH,))]
        z = (head()(network.outputs(rows[chosen]).double()) - targets[chosen]) / log_width.exp()
        return (log_width + (_FREEDOM + 1) / 2 * (z.square() / _FREEDOM).log1p()).sum(1).mean()

    def held_out_loss() -> float:
        return float((head()(network(rows[held_out])) - targets[held_out]).abs().mean(0).log().sum())

    weights = [weight for weight in module.parameters() if weight.requires_grad]
    head_settings: dict[str, Any] = {"params": [matrix, offset, log_width], "lr": 5 * _RATE, "weight_decay": 0.0}
    optimiser = torch.optim.AdamW([{"params": weights}, head_settings], lr=_RATE, weight_decay=_WEIGHT_DECAY)
    whole = nn.ModuleList([module, nn.ParameterList([matrix, offset])])
    with progress("Training the network", None):
        loss = train_module(whole, optimiser, batch_loss, held_out_loss, _PATIENCE, longest_gradient=1.0)
    return loss, Projection(centre, matrix.detach() / scale[:, None], offset.detach())
