"""The mixture density network's likelihood, as a correction to the Gaussian trend.

With r the residual from the trend and x the scaled parameters,

    u = (I + A(x)) exp(s(x)) (r − m(x)),    q(u | x) = Σ_k π_k(x) N(exp(s_k(x)) (T_k u − m_k(x)); 0, I)

up to the Jacobians. The network "shift" gives m, "scale" gives s and the strictly lower triangle A, and "gate"
gives the dependence of π_k, m_k and s_k on x. Any of the three may be absent.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from torchdelfi.core import frozen
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.protocol import Examples
from torchdelfi.estimators.trend import Trend
from torchdelfi.stats import networks
from torchdelfi.stats.densities import LOG_2PI, log_mean_exp, log_sum_exp
from torchdelfi.stats.linalg import identity, inverse, log_diagonal, whitening
from torchdelfi.stats.mixture import Mixture
from torchdelfi.stats.networks import Layers, Weights

_SLICE = 20_000  # rows whose terms are held at once
_EVALUATED = 1600  # rows evaluated at once: all of the sampler's particles, and few enough for the processor's cache
_MILD_CORRELATION = 0.1  # residuals are whitened if their correlation matrix has an eigenvalue below this


def pairs(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the row and column indices of the entries of A: the strictly lower triangle, within a band."""
    row, column = torch.tril_indices(size, size, -1, device=device)
    near = row - column <= frozen.CORRELATION_BAND
    return row[near], column[near]


def mixture_layers(mixtures: list[Mixture]) -> Layers:
    """Convert one Gaussian mixture for each member to the weights of the part "mixture".

    Returns:
        The logits (members, K); the offsets m_k and the log-scales s_k, each (members, K, size); and the strictly lower
        triangles of the T_k (members, K, size, size). The T_k have a unit diagonal.
    """
    whiten, means = torch.stack([m.whiten for m in mixtures]), torch.stack([m.means for m in mixtures])
    diagonal = whiten.diagonal(dim1=-2, dim2=-1)
    unit = whiten / diagonal[..., None]
    logits = torch.stack([m.log_weights for m in mixtures])
    return tuple(t.float() for t in (logits, (unit @ means[..., None])[..., 0], diagonal.log(), unit.tril(-1)))


def standardised(weights: Weights, x: Tensor, r: Tensor) -> tuple[Tensor, Tensor | float]:
    """Standardise the residuals by the networks "shift" and "scale".

    Args:
        weights: the layers of each part.
        x: the networks' inputs, of shape (members, rows, inputs).
        r: the residuals from the trend, of shape (members, rows, size).

    Returns:
        u, of shape (members, size, rows), and ln |du/dr|, of shape (members, rows) or 0.0 if there is no "scale".
    """
    u = r.mT.contiguous()
    if "shift" in weights:
        u = u - networks.forward(weights["shift"], x)
    if "scale" not in weights:
        return u, 0.0
    take, put = _pair_matrices(*u.shape[:2], r.device)
    log_scale, lower = networks.forward(weights["scale"], x).tensor_split([u.shape[1]], 1)
    log_scale = _clamp_log_scale(log_scale)
    u = u * log_scale.exp()
    return torch.baddbmm(u, put, lower * torch.bmm(take, u)), log_scale.sum(1)


@cache
def _pair_matrices(members: int, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the matrices that gather u at the column of each entry of A, and that add the result to its row.

    Multiplying by them is quicker than indexing.
    """
    with torch.inference_mode(False):  # they outlive the call, and a later one may need gradients
        (row, column), eye = pairs(size, device), torch.eye(size, dtype=torch.float32, device=device)
        return eye[column].repeat(members, 1, 1), eye[:, row].repeat(members, 1, 1)


def _clamp_log_scale(log_scale: Tensor) -> Tensor:
    """Clamp log-scales to a safe range, by hardtanh because its gradient is quicker than that of clamp."""
    return torch.nn.functional.hardtanh(log_scale, -frozen.LOG_SCALE_LIMIT, frozen.LOG_SCALE_LIMIT)


class Components:
    """The parameters of the mixture's components at inputs `x` of shape (members, rows, inputs).

    Without a gate they do not depend on `x`, and the axis of the rows has length one.

    Attributes:
        logits: of shape (members, K, 1, rows).
        offsets, log_scales, scales: m_k, s_k and exp(s_k), each of shape (members, K, size, rows).
        unit: the unit lower triangles T_k, of shape (members, K, size, size).
    """

    def __init__(self, weights: Weights, x: Tensor) -> None:
        logits, offsets, log_scales, lower = weights["mixture"]
        count, size = offsets.shape[1:]
        self.logits, self.offsets, self.log_scales = logits[..., None, None], offsets[..., None], log_scales[..., None]
        self.unit = lower.tril(-1) + identity(size, lower)
        if "gate" in weights:
            outputs = networks.forward(weights["gate"], x).unflatten(1, (count, -1))
            logit, offset, log_scale = outputs.split([1, size, size], 2)
            self.logits, self.offsets = self.logits + logit, self.offsets + offset
            self.log_scales = self.log_scales + _clamp_log_scale(log_scale)
        self.scales = self.log_scales.exp()

    def white(self, u: Tensor) -> Tensor:
        """Whiten u (members, size, rows) under each component, which gives the shape (members, K, size, rows)."""
        return (torch.bmm(self.unit.flatten(1, 2), u).unflatten(1, self.unit.shape[1:3]) - self.offsets) * self.scales

    def log_weights(self) -> Tensor:
        """Return the log mixture weights ln π_k, of shape (members, K, rows)."""
        return self.logits.squeeze(2).log_softmax(1)


def residual_log_prob(weights: Weights, x: Tensor, r: Tensor, nudge: Tensor | None = None) -> Tensor:
    """Return each member's log density of the residuals, of shape (members, rows).

    Args:
        weights, x, r: as in `standardised`.
        nudge: an offset that is added to u, of shape (members, size, rows).
    """
    (u, log_jacobian), components = standardised(weights, x, r), Components(weights, x)
    z = components.white(u if nudge is None else u + nudge)
    terms = torch.addcmul(components.log_scales, z, z, value=-0.5).sum(2)
    mixed = terms.squeeze(1) if terms.shape[1] == 1 else log_sum_exp(components.log_weights() + terms, 1)
    return mixed + (log_jacobian - 0.5 * r.shape[2] * LOG_2PI)


@storable("frame")
@dataclass(frozen=True, eq=False)
class Frame:
    """The transformation from parameters and summaries to the networks' inputs and scaled residuals.

    Attributes:
        trend: the Gaussian whose mean is subtracted.
        matrix: the lower triangle (summaries, summaries) that scales or whitens the residuals.
        basis: of shape (terms, non-linear terms). It makes those terms of the trend orthonormal over the simulations.
    """

    trend: Trend
    matrix: Tensor
    basis: Tensor

    @classmethod
    def of(cls, examples: Examples) -> "Frame":
        """Return the frame for the examples' trend.

        Residuals are whitened only if they are strongly correlated. Otherwise each is just scaled, as their structure
        is sparsest along the summaries' own axes.
        """
        trend = examples.start.trend
        covariance = inverse(trend.whiten[0].T @ trend.whiten[0])
        std = covariance.diagonal().sqrt()
        mild = torch.linalg.eigvalsh(covariance / std.outer(std))[0] > _MILD_CORRELATION
        terms = trend.terms(thinned(examples.theta))
        basis = whitening(terms.T @ terms / len(terms)).T[:, trend.exponents.sum(1) > 1]
        return cls(trend, torch.diag(1 / std) if mild else trend.whiten[0], basis)

    def __call__(self, summary: Tensor | None, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the networks' inputs and the scaled residuals (rows, summaries), in single precision.

        The inputs are the scaled parameters followed by the trend's non-linear terms. If `summary` is None, the
        residuals have no columns.
        """
        if summary is not None and len(theta) > _SLICE:
            xs, rs = zip(*map(self, summary.split(_SLICE), theta.split(_SLICE)), strict=True)
            return torch.cat(xs), torch.cat(rs)
        terms = self.trend.terms(theta)
        x = torch.cat([self.inputs(theta), frozen.TERM_GAIN * terms @ self.basis], 1)
        r = x[:, :0] if summary is None else (summary - self.trend.mean(terms)) @ self.matrix.T
        return x.float(), r.clamp(-frozen.FARTHEST_RESIDUAL, frozen.FARTHEST_RESIDUAL).float()

    def inputs(self, theta: Tensor) -> Tensor:
        """Return the scaled parameters (rows, inputs), clamped a little beyond the simulated range."""
        return frozen.INPUT_GAIN * self.trend.inputs(theta).clamp(-frozen.INPUT_REACH, frozen.INPUT_REACH)

    def layers(self, part: str, hidden: tuple[int, ...], components: int, members: int, random: Random) -> Layers:
        """Initialise the network of one part, with an output of zero.

        The network "shift" is also linear in the trend's terms, so that it can refit them under the learned noise.

        Args:
            part: "shift", "scale" or "gate".
            hidden: the width of each hidden layer.
            components: the number of Gaussians, which sets the outputs of a gate.
            members: the number of networks.
            random: draws the initial weights.
        """
        size = len(self.matrix)
        outputs = {
            "shift": size,
            "scale": size + len(pairs(size, random.device)[0]),
            "gate": components * (1 + 2 * size),
        }[part]
        linear = self.basis.shape[1] * (part == "shift")
        return networks.new_layers(len(self.trend.inputs.centre), hidden, outputs, members, random, linear)

    def summary(self, residuals: Tensor, theta: Tensor) -> Tensor:
        """Convert scaled residuals (rows, summaries) at `theta` back to summaries."""
        noise = torch.linalg.solve_triangular(self.matrix, residuals.double().T, upper=False).T
        return self.trend.mean(self.trend.terms(theta)) + noise

    def gaussian(self) -> Mixture:
        """Return the trend's Gaussian distribution of the scaled residuals, as a mixture with one component."""
        factor = self.matrix @ torch.linalg.inv(self.trend.whiten[0])
        return Mixture(factor.new_zeros(1), factor.new_zeros(1, len(factor)), (factor @ factor.T)[None])

    @property
    def log_jacobian(self) -> Tensor:
        """Return ln |d residuals / d summaries|, a scalar."""
        return log_diagonal(self.matrix)


@storable("mixture_network")
@dataclass(frozen=True, eq=False)
class MixtureNetwork:
    """The average density of an ensemble of mixture density networks."""

    frame: Frame
    weights: Weights

    @cached_property
    def _without_terms(self) -> tuple[Weights, Tensor]:
        """Split off the part of the network "shift" that is linear in the trend's terms, and add it to the trend.

        Return the remaining weights, and each member's polynomial coefficients (members or 1, terms, summaries).
        Evaluating those is far quicker than making the terms orthonormal for every row.
        """
        trend, count = self.frame.trend, len(self.weights["mixture"][0])
        coefficients = (trend.coefficients[0] @ self.frame.matrix.T).expand(count, -1, -1)
        if "shift" not in self.weights:
            return self.weights, coefficients[:1]
        (skip, *rest), size = self.weights["shift"], len(trend.inputs.centre)
        more = frozen.TERM_GAIN * self.frame.basis @ skip[:, size:].double()
        return self.weights | {"shift": (skip[:, :size], *rest)}, coefficients + more

    def _log_probs(self, summary: Tensor, theta: Tensor, nudge: Tensor | None = None) -> Tensor:
        """Return each network's log density (members, rows). A `nudge` (rows, members, summaries) is added to u."""
        (weights, coefficients), trend = self._without_terms, self.frame.trend
        count, stacked = len(weights["mixture"][0]), coefficients.mT.flatten(0, 1)

        def evaluate(summary: Tensor, theta: Tensor, nudge: Tensor | None = None) -> Tensor:
            means = (stacked @ trend.terms(theta).T).unflatten(0, (len(coefficients), -1))
            r = (
                (self.frame.matrix @ (summary - trend.origin).T - means)
                .float()
                .clamp_(-frozen.FARTHEST_RESIDUAL, frozen.FARTHEST_RESIDUAL)
            )
            x, moved = self.frame.inputs(theta).float(), None if nudge is None else nudge.permute(1, 2, 0).float()
            return residual_log_prob(weights, x.expand(count, -1, -1), r.mT.expand(count, -1, -1), moved).T

        with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():  # the quicker for small tensors
            values = in_chunks(evaluate, summary, theta, *(() if nudge is None else (nudge,)), size=_EVALUATED)
        return values.T.double() + self.frame.log_jacobian

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of the networks, each shifted by draws of the trend's error.

        The networks share one trend, so their own scatter lacks its error. The shifts are in units of the local noise.
        """
        trend, count = self.frame.trend, len(self.weights["mixture"][0])
        errors = trend.terms(theta) @ (trend.coefficients[1:] - trend.coefficients[0]) @ self.frame.matrix.T
        groups = (errors[: len(errors) // count * count] / frozen.SHARED_DATA).split(count)
        return torch.cat([self._log_probs(summary, theta, group.transpose(0, 1)) for group in groups])

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log of the networks' average density, of shape (rows,)."""
        return log_mean_exp(self._log_probs(summary, theta))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, from a network that is chosen at random."""
        count, _, size = self.weights["mixture"][1].shape
        x = self.frame(None, theta)[0].expand(count, -1, -1)
        components = Components(self.weights, x)
        rows = torch.arange(len(theta), device=theta.device)
        member = random.integers(count, rows.shape)

        def own(values: Tensor) -> Tensor:
            return values.expand(*values.shape[:-1], len(theta))[member, ..., rows]

        chosen = random.choice(own(components.log_weights()), 1)[:, 0]
        noise = random.normal(len(theta), size).float()
        z = own(components.offsets)[rows, chosen] + noise / own(components.scales)[rows, chosen]
        r = torch.linalg.solve_triangular(components.unit[member, chosen], z[..., None], upper=False)
        if "scale" in self.weights:
            log_scale, lower = networks.forward(self.weights["scale"], x)[member, :, rows].tensor_split([size], -1)
            triangle = identity(size, r).repeat(len(theta), 1, 1)
            triangle[:, *pairs(size, r.device)] = lower
            r = torch.linalg.solve_triangular(triangle, r, upper=False) / _clamp_log_scale(log_scale).exp()[..., None]
        shift = networks.forward(self.weights["shift"], x)[member, :, rows] if "shift" in self.weights else 0.0
        return self.frame.summary(r[..., 0] + shift, theta)
