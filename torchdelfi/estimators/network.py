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
_EVALUATED = 1600  # rows at once: all of the sampler's particles, and few enough for the processor's cache
_MILD_CORRELATION = 0.1  # the least eigenvalue of the summaries' correlations at which they keep their own axes


def pairs(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    row, column = torch.tril_indices(size, size, -1, device=device)
    near = row - column <= frozen.CORRELATION_BAND
    return row[near], column[near]


def mixture_layers(mixtures: list[Mixture]) -> Layers:
    """Each member's mixture as logits, m_k, the log-diagonal of T_k, and its rows divided by that diagonal."""
    whiten, means = torch.stack([m.whiten for m in mixtures]), torch.stack([m.means for m in mixtures])
    diagonal = whiten.diagonal(dim1=-2, dim2=-1)
    unit = whiten / diagonal[..., None]
    logits = torch.stack([m.log_weights for m in mixtures])
    return tuple(t.float() for t in (logits, (unit @ means[..., None])[..., 0], diagonal.log(), unit.tril(-1)))


def standardised(weights: Weights, x: Tensor, r: Tensor) -> tuple[Tensor, Tensor | float]:
    """u, of shape (members, size, rows), and ln |du/dr|. `x` and `r` have shape (members, rows, ·)."""
    u = r.mT.contiguous()
    if "shift" in weights:
        u = u - networks.forward(weights["shift"], x)
    if "scale" not in weights:
        return u, 0.0
    take, put = _pair_matrices(*u.shape[:2], r.device)
    log_scale, lower = networks.forward(weights["scale"], x).tensor_split([u.shape[1]], 1)
    log_scale = _limited(log_scale)
    u = u * log_scale.exp()
    return torch.baddbmm(u, put, lower * torch.bmm(take, u)), log_scale.sum(1)


@cache
def _pair_matrices(members: int, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Those that take each pair's column from u, and add to its row. That is quicker than indexing."""
    with torch.inference_mode(False):  # they outlive the call, and a later one may need gradients
        (row, column), eye = pairs(size, device), torch.eye(size, dtype=torch.float32, device=device)
        return eye[column].repeat(members, 1, 1), eye[:, row].repeat(members, 1, 1)


def _limited(log_scale: Tensor) -> Tensor:
    """The gradient of hardtanh is quicker than that of clamp."""
    return torch.nn.functional.hardtanh(log_scale, -frozen.LOG_SCALE_LIMIT, frozen.LOG_SCALE_LIMIT)


class Components:
    """`logits` (members, K, 1, rows), `offsets` and `log_scales` (members, K, size, rows), and the `unit` triangles.

    Without a gate, one row stands for all.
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
            self.log_scales = self.log_scales + _limited(log_scale)
        self.scales = self.log_scales.exp()

    def white(self, u: Tensor) -> Tensor:
        """Under each component, with the shape of the offsets."""
        return (torch.bmm(self.unit.flatten(1, 2), u).unflatten(1, self.unit.shape[1:3]) - self.offsets) * self.scales

    def log_weights(self) -> Tensor:
        return self.logits.squeeze(2).log_softmax(1)


def residual_log_prob(weights: Weights, x: Tensor, r: Tensor, nudge: Tensor | None = None) -> Tensor:
    """Of shape (members, rows). A `nudge` is added to u."""
    (u, log_jacobian), components = standardised(weights, x, r), Components(weights, x)
    z = components.white(u if nudge is None else u + nudge)
    terms = torch.addcmul(components.log_scales, z, z, value=-0.5).sum(2)
    mixed = terms.squeeze(1) if terms.shape[1] == 1 else log_sum_exp(components.log_weights() + terms, 1)
    return mixed + (log_jacobian - 0.5 * r.shape[2] * LOG_2PI)


@storable("frame")
@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates in which networks see the parameters and the trend's residuals."""

    trend: Trend
    matrix: Tensor
    basis: Tensor  # makes the trend's terms orthonormal over the simulations

    @classmethod
    def of(cls, examples: Examples) -> "Frame":
        """Summaries keep their own axes, where structure is sparsest, unless they are strongly correlated."""
        trend = examples.start.trend
        covariance = inverse(trend.whiten[0].T @ trend.whiten[0])
        std = covariance.diagonal().sqrt()
        mild = torch.linalg.eigvalsh(covariance / std.outer(std))[0] > _MILD_CORRELATION
        terms = trend.terms(thinned(examples.theta))
        basis = whitening(terms.T @ terms / len(terms)).T[:, trend.exponents.sum(1) > 1]
        return cls(trend, torch.diag(1 / std) if mild else trend.whiten[0], basis)

    def __call__(self, summary: Tensor | None, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled parameters followed by the trend's non-linear terms, and the residuals."""
        if summary is not None and len(theta) > _SLICE:
            xs, rs = zip(*map(self, summary.split(_SLICE), theta.split(_SLICE)), strict=True)
            return torch.cat(xs), torch.cat(rs)
        terms = self.trend.terms(theta)
        x = torch.cat([self.inputs(theta), frozen.TERM_GAIN * terms @ self.basis], 1)
        r = x[:, :0] if summary is None else (summary - self.trend.mean(terms)) @ self.matrix.T
        return x.float(), r.clamp(-frozen.FARTHEST_RESIDUAL, frozen.FARTHEST_RESIDUAL).float()

    def inputs(self, theta: Tensor) -> Tensor:
        return frozen.INPUT_GAIN * self.trend.inputs(theta).clamp(-frozen.INPUT_REACH, frozen.INPUT_REACH)

    def layers(self, part: str, hidden: tuple[int, ...], components: int, members: int, random: Random) -> Layers:
        """A new network. That of the mean can also refit the trend's terms, now under the right noise."""
        size = len(self.matrix)
        outputs = {
            "shift": size,
            "scale": size + len(pairs(size, random.device)[0]),
            "gate": components * (1 + 2 * size),
        }[part]
        linear = self.basis.shape[1] * (part == "shift")
        return networks.new_layers(len(self.trend.inputs.centre), hidden, outputs, members, random, linear)

    def summary(self, residuals: Tensor, theta: Tensor) -> Tensor:
        noise = torch.linalg.solve_triangular(self.matrix, residuals.double().T, upper=False).T
        return self.trend.mean(self.trend.terms(theta)) + noise

    def gaussian(self) -> Mixture:
        """The trend's own noise."""
        factor = self.matrix @ torch.linalg.inv(self.trend.whiten[0])
        return Mixture(factor.new_zeros(1), factor.new_zeros(1, len(factor)), (factor @ factor.T)[None])

    @property
    def log_jacobian(self) -> Tensor:
        return log_diagonal(self.matrix)


@storable("mixture_network")
@dataclass(frozen=True, eq=False)
class MixtureNetwork:
    """The average density of several networks."""

    frame: Frame
    weights: Weights

    @cached_property
    def _without_terms(self) -> tuple[Weights, Tensor]:
        """The weights without the mean's share of the trend's terms, and that share as each member's own polynomial.

        That is far quicker than to make the terms orthonormal for every row.
        """
        trend, count = self.frame.trend, len(self.weights["mixture"][0])
        coefficients = (trend.coefficients[0] @ self.frame.matrix.T).expand(count, -1, -1)
        if "shift" not in self.weights:
            return self.weights, coefficients[:1]
        (skip, *rest), size = self.weights["shift"], len(trend.inputs.centre)
        more = frozen.TERM_GAIN * self.frame.basis @ skip[:, size:].double()
        return self.weights | {"shift": (skip[:, :size], *rest)}, coefficients + more

    def _log_probs(self, summary: Tensor, theta: Tensor, nudge: Tensor | None = None) -> Tensor:
        """`nudge` has shape (rows, members, summaries)."""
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
        """The networks share one trend, so each is also moved by draws of its error, in units of the local noise."""
        trend, count = self.frame.trend, len(self.weights["mixture"][0])
        errors = trend.terms(theta) @ (trend.coefficients[1:] - trend.coefficients[0]) @ self.frame.matrix.T
        groups = (errors[: len(errors) // count * count] / frozen.SHARED_DATA).split(count)
        return torch.cat([self._log_probs(summary, theta, group.transpose(0, 1)) for group in groups])

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return log_mean_exp(self._log_probs(summary, theta))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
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
            r = torch.linalg.solve_triangular(triangle, r, upper=False) / _limited(log_scale).exp()[..., None]
        shift = networks.forward(self.weights["shift"], x)[member, :, rows] if "shift" in self.weights else 0.0
        return self.frame.summary(r[..., 0] + shift, theta)
