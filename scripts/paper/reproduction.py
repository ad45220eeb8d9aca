"""Each figure and number of Alsing, Wandelt and Feeney (2018), remade."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from paper import figures
from torchdelfi.baselines.exact import Quadrature, nuts
from torchdelfi.baselines.sbi_methods import Baselines
from torchdelfi.checks import measures
from torchdelfi.core.display import as_markdown
from torchdelfi.core.errors import DelfiError
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.gmm import GMM, BoundedFit, JointMixture
from torchdelfi.execution.collector import Collector, drive
from torchdelfi.inference.api import fit
from torchdelfi.model.model import Model
from torchdelfi.problems.builtin import problem
from torchdelfi.problems.supernovae.model import SupernovaModel
from torchdelfi.problems.supernovae.releases import read_catalogue
from torchdelfi.report import plots
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.stats.densities import standard_normal_log_prob
from torchdelfi.stats.linalg import inverse, log_diagonal, whitening
from torchdelfi.storage.atomic import write_atomically, write_json
from torchdelfi.storage.cache import Cache

_PAPER_FIDUCIAL = (0.202, -0.748, -19.04, 0.126, 2.644, -0.0525)


@dataclass(frozen=True)
class Sizes:
    budgets: tuple[int, ...] = (500, 1000, 2000, *range(4000, 20_001, 2000))
    components: int = 12
    most_components: int = 18
    chain: int = 20_000
    abc_simulations: int = 2_200_000
    abc_particles: int = 10_000
    live_points: int = 1000


QUICK = Sizes((500, 1500), 3, 3, 45, 2000, 100, 60)


class Paper:
    def __init__(self, out: Path, sizes: Sizes) -> None:
        if find_spec("dynesty") is None:
            raise DelfiError("nested sampling needs dynesty: pip install dynesty")
        self.out, self.sizes, self.size = out, sizes, sizes.budgets[-1]
        self.cache, self.problem = Cache(out / f"finished_{self.size}"), problem("jla")
        self.prior, self.observed = self.problem.prior.inferred, torch.from_numpy(self.problem.observed)
        assert isinstance(self.problem.simulator, SupernovaModel) and self.problem.exact is not None
        self.supernovae = self.problem.simulator
        self.compressor, self.theta, self.summary = self.cache("simulations", self._simulate)
        self.exact: Quadrature = self.problem.exact(self.observed)
        self.compressed: Quadrature = self.problem.exact(self.observed, self.compressor)

    def _simulate(self) -> tuple[Any, Tensor, Tensor]:
        """A quarter more than the largest budget, to hold out."""
        model = self.problem.train(self.size + self.size // 4, rounds=1)
        assert model.training is not None
        return model.compressor, model.training.theta, model.training.x

    def _fit(self, size: int, estimator: Any) -> Model:
        options = {"observed": self.compressor(self.observed), "estimator": estimator, "compressor": "none"}
        return self.cache(
            f"{estimator} {size}", partial(fit, self.theta[:size], self.summary[:size], self.prior, **options)
        )

    @cached_property
    def gmm(self) -> Model:
        return self._fit(self.size, GMM(self.sizes.components))

    def _scores(self, components: int) -> list[float]:
        """The mean log-likelihood of the training and of the held-out simulations."""
        parts = torch.cat([self.theta, self.summary], 1).tensor_split([self.size])
        joint = BoundedFit(parts[0], self.prior, GMM().floor)
        mixture = joint.natural(joint.fit(joint.em.start(components, Random(components, CPU))))
        return [float(mixture.log_prob(points).mean()) for points in parts]

    def _errors(self, size: int, estimator: Any) -> Tensor:
        """The errors of the means in sigma, and the relative errors of the widths."""
        chain, exact = self._fit(size, estimator).posterior().chain, self.exact
        return torch.stack([(chain.mean(0) - exact.mean) / exact.std, chain.std(0) / exact.std - 1])

    def _chain(self) -> Tensor:
        log_likelihood = partial(self.supernovae.log_likelihood, observed=self.observed)
        return nuts(log_likelihood, self.prior, self.gmm.posterior().chain, self.sizes.chain)

    def _abc(self) -> dict[str, Any]:
        simulator = Simulator(self.supernovae, self.prior.names, 1000, CPU)
        collection = Collector.apart(self.problem.prior, self.compressor, seed=1)

        def simulate(theta: Tensor) -> Tensor:
            return drive(collection.at(theta), simulator)

        observed, noise = self.compressor(self.observed), self.compressor.fisher.covariance
        baselines = Baselines(self.prior, simulate, self.theta, self.summary, observed, noise)
        points, log_weights, count = baselines.populations(self.sizes.abc_simulations, self.sizes.abc_particles, 0.5)
        samples = points[Random(0, CPU).choice(log_weights, len(points))]
        return {"samples": samples, "populations": count, "simulations": collection.ledger.spent}

    def _nested(self) -> list[float]:
        """The summaries are linear in the data, so they are exactly Gaussian. The unit cube maps to a plain stand-in
        for the prior, and the ratio of the two goes into the likelihood."""
        import dynesty

        whiten, observed = whitening(self.compressor.fisher.covariance), self.compressor(self.observed)
        low, high, mean = (values.numpy() for values in (self.prior.low, self.prior.high, self.prior.moments[0]))
        bounded, std = np.isfinite(high - low), self.prior.moments[1].diagonal().sqrt().numpy()

        def from_cube(unit: np.ndarray) -> np.ndarray:
            theta = mean + std * stats.norm.ppf(unit)
            theta[bounded] = low[bounded] + (high - low)[bounded] * unit[bounded]
            return theta

        def log_likelihood(point: np.ndarray) -> float:
            theta = torch.from_numpy(point)
            z = whiten @ (observed - self.compressor(self.supernovae.mean(theta)))
            plain = np.where(bounded, -np.log(high - low), stats.norm.logpdf(point, mean, std)).sum()
            return float(standard_normal_log_prob(z) + log_diagonal(whiten) + self.prior.log_prob(theta) - plain)

        options = {"nlive": self.sizes.live_points, "sample": "unif", "bootstrap": 0, "enlarge": 1.5}
        sampler = dynesty.NestedSampler(log_likelihood, from_cube, len(low), rstate=np.random.default_rng(0), **options)
        sampler.run_nested(dlogz=0.05, print_progress=False)
        return [float(sampler.results.logz[-1]), float(sampler.results.logzerr[-1])]

    def reproduce(self) -> str:
        """Write the figures and numbers, and return the table."""
        sizes, caveat, exact = self.sizes, self.problem.caveat, self.exact.sample((50_000,))
        gmm, posterior, numbers = GMM(sizes.components), self.gmm.posterior(), dict[str, Any]()

        def save(name: str, figure: Any) -> None:
            plots.add_caption(figure, caveat)
            plots.save(figure, self.out / f"{name}.png")

        save("1_data", figures.data(read_catalogue("jla", None)))
        counts = range(1, sizes.most_components + 1)
        scores = numbers["log_likelihood"] = [self.cache(f"scores {k}", partial(self._scores, k)) for k in counts]
        save("2_components", figures.components(np.array(scores), sizes.components))
        errors = {
            name: torch.stack(
                [self.cache(f"errors {name} {n}", partial(self._errors, n, method)) for n in sizes.budgets]
            )
            for name, method in (("GMM", gmm), ("MDN", "mdn"))
        }
        numbers["errors"] = {"simulations": sizes.budgets} | {name: error.tolist() for name, error in errors.items()}
        save("3_convergence", figures.convergence(sizes.budgets, errors, self.prior))
        density = self.gmm.likelihood.density
        assert isinstance(density, JointMixture)
        points = torch.cat([self.theta, self.summary], 1)[: self.size]
        save("4_joint", figures.joint(points, density.joints[0].sample(100_000, Random(0, CPU)), self.prior))
        chain = self.cache("chain", self._chain)
        save("5_posterior", plots.triangle({"DELFI": posterior.chain, "exact (NUTS)": chain}, self.prior))
        abc = self.cache("abc", self._abc)
        save("6_abc", plots.triangle({"SMC-ABC": abc["samples"], plots.EXACT: exact}, self.prior))
        mdn = self._fit(self.size, "mdn").posterior()
        evidences = numbers["log_evidence"] = {
            "mixture of the summaries": (self.gmm.likelihood.marginal_log_prob(posterior.summaries.x[0]), math.nan),
            "slice of the joint mixture": (posterior.log_evidence.value, posterior.log_evidence.error),
            "MDN": (mdn.log_evidence.value, mdn.log_evidence.error),
            "nested sampling": self.cache("nested", self._nested),
        }
        save("7_evidence", figures.evidence(evidences, self.compressed.log_evidence))
        sets = {"the GMM": posterior.chain, "NUTS": chain, "SMC-ABC": abc["samples"]}
        rows = self._rows(np.array(scores), errors["GMM"], sets, abc, evidences)
        write_json(self.out / "numbers.json", numbers | {"table": rows})
        table = as_markdown(("quantity", "the paper", "ours"), rows)
        write_atomically(self.out / "table.md", f"{table}\n{caveat}\n")
        return table

    def _rows(
        self,
        scores: np.ndarray,
        errors: Tensor,
        sets: dict[str, Tensor],
        abc: dict[str, Any],
        evidences: dict[str, Any],
    ) -> list[tuple[str, str, str]]:
        fisher, exact, worst = self.compressor.fisher, self.exact, errors.abs().amax(2)
        rows = [
            (f"fiducial {name}", f"{theirs:g}", f"{ours:.4f}")
            for name, theirs, ours in zip(self.prior.names, _PAPER_FIDUCIAL, fisher.fiducial.tolist(), strict=True)
        ]
        rows.append(("components", "12 of 1 to 18", f"best held-out likelihood at {scores[:, 1].argmax() + 1}"))
        met = [n for n, error in zip(self.sizes.budgets, worst, strict=True) if error.max() <= 0.05]
        settled = f"first at {met[0]:,}" if met else "not reached"
        if relapses := [f"{n:,}" for n in self.sizes.budgets if met and n > met[0] and n not in met]:
            settled += f"; missed again at {', '.join(relapses)}"
        rows.append(("simulations for means within 0.05 σ and widths within 5%", "about 8,000", settled))
        claims = {"the GMM": "agrees with MCMC", "NUTS": "", "SMC-ABC": "broader than exact"}
        for name, samples in sets.items():
            shift, width = measures.shift(samples, exact.mean, exact.std), measures.width(samples, exact.std)
            rows.append((f"{name} against quadrature", claims[name], f"shift {shift:.2f} σ, width {width:.1%}"))
        ratios = abc["samples"].std(0) / exact.std
        rows.append(("SMC-ABC widths over exact ones", "above 1", f"{ratios.min():.2f} to {ratios.max():.2f}"))
        ours = f"{abc['populations']} of {len(abc['samples']):,}; {abc['simulations']:,}"
        rows.append(("ABC populations; simulations", "14 of 20,000; over 2,000,000", ours))
        theirs = {"mixture of the summaries": "7.38", "nested sampling": "7.4 ± 0.1"}
        for name, (value, error) in evidences.items():
            rows.append((f"ln P(t), {name}", theirs.get(name, ""), f"{value:.2f}" + f" ± {error:.2f}" * (error > 0)))
        # The slope is (F + P)⁻¹ F, so its inverse rescales the summaries to F⁻¹ s.
        unscaled = self.compressed.log_evidence - 0.5 * torch.logdet(inverse(fisher.slope @ fisher.slope.T))
        rows.append(("ln P(t), quadrature", "", f"{self.compressed.log_evidence:.2f}"))
        return [*rows, ("the same, with t scaled by F alone", "", f"{unscaled:.2f}")]
