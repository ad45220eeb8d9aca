"""A user's own `torch.nn.Module` as the compressor, trained to predict the parameters.

The network is trained on one half of the simulations and the density estimator on the other, so that the network's
overfitting does not reach the posterior.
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
_HELD_OUT = 6  # one in this many of the network's simulations is held out for early stopping
_PATIENCE = 8  # validation checks without improvement; a randomly initialised network can rest on a plateau
_MOST_CHECKED = 500  # the most validation rows, which bounds the cost of a check
_USUAL_SIZES = (0.03, 30.0)  # the range of input scales that suits a network initialised for inputs near one
_FREEDOM = 4.0  # degrees of freedom of the Student-t loss, which limits the influence of outliers
_SAME_OUTPUT = 1e-3  # tolerance for a reloaded network, in standard units; float32 rounding varies by machine


def is_trainable(value: Any) -> bool:
    """Test whether a value is a torch module with at least one trainable parameter."""
    return isinstance(value, nn.Module) and any(weight.requires_grad for weight in value.parameters())


@storable("user_network")
@dataclass(frozen=True, eq=False)
class UserNetwork:
    """A stage that applies a user's network to flattened simulations.

    A checkpoint holds the weights but no code, so the module must be passed again to compress a new observation.

    Attributes:
        name: the module's class name, for messages.
        layout: the structure of one simulation.
        offsets, scales: of shape (parts,). The module's input for each part is (value - offset) / scale.
        batched: whether the module takes a leading axis over simulations.
        weights: the trained state dict.
        example: one row and its output, with which the module is verified after loading.
        module: the module itself, which is not stored.
    """

    name: str
    layout: Layout
    offsets: Tensor
    scales: Tensor
    batched: bool
    weights: dict[str, Tensor]
    example: tuple[Tensor, Tensor] | None = None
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
        """Run the module on rows (simulations, values), and return its outputs (simulations, any) with gradients.

        The module gets a tensor with its own dtype and a simulation's shape, or a dict of such tensors for named parts.
        """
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
        """Return a copy with the stored weights loaded into a copy of `module`, after checking its output."""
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
    """Wrap a copy of the module as a `UserNetwork`, after checking that it accepts the data.

    Args:
        module: is tried on a batch first, and then on single simulations.
        layout: the structure of one simulation, which must have a fixed shape.
        rows: flattened simulations (simulations, values), of which the first is used.
    """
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
    """Train a copy of the module, with a linear head, to predict the parameters.

    Data on an unusual scale are tried both unchanged, which the module may expect, and standardised.

    Args:
        module: the user's network.
        layout: the structure of one simulation.
        theta: of shape (simulations, parameters).
        rows: the flattened data, of shape (simulations, values).
        groups: of shape (simulations,), the same number for rows that share their noise.
        taught: a mask of the training rows.
        random: the source of every random choice.

    Returns:
        The network, the head, and their summaries of the rows outside `taught`. The head keeps only the predictions
        that correlate significantly with their parameters, and at least one.
    """
    targets, candidates = standard_coordinates(theta), [untrained(module, layout, rows)]
    parts = rows[taught][:_MOST_CHECKED].split([part.size for part in layout.parts], 1)
    means, widths = (torch.stack([moment(part) for part in parts]) for moment in (torch.mean, torch.std))
    if ((widths < _USUAL_SIZES[0]) | (means.abs() + widths > _USUAL_SIZES[1])).any():
        candidates.append(replace(untrained(module, layout, rows), offsets=means, scales=widths.where(widths > 0, 1.0)))
    with seeded_globals(random.seed()):
        results = [
            (*_train_with_head(network, rows[taught], targets[taught], groups[taught], random), network)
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


def _train_with_head(
    network: UserNetwork, rows: Tensor, targets: Tensor, groups: Tensor, random: Random
) -> tuple[float, Projection]:
    """Train the module in place with AdamW and early stopping. Return the best validation loss and its head."""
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
