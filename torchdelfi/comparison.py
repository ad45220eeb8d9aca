"""Our estimators beside sbi's, with one prior, one compressor and one budget."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdelfi.baselines.sbi_methods import Baselines
from torchdelfi.checks import measures
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.learning import learn_compressor
from torchdelfi.core.display import as_markdown
from torchdelfi.core.errors import DelfiWarning, StoreError
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.data.reading import observation
from torchdelfi.estimators.gmm import GMM
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.execution.collector import Collector, Steps, drive
from torchdelfi.execution.executors import Execution
from torchdelfi.inference.api import fit
from torchdelfi.inference.assembly import training_set
from torchdelfi.problems.problem import Problem
from torchdelfi.report import plots
from torchdelfi.selection.effort import FULL
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.store import Store
from torchdelfi.storage.atomic import write_atomically, write_json
from torchdelfi.storage.cache import Cache

_ON_PRIOR_DRAWS: dict[str, Estimator] = {"mdn": MDN(), "mdn_whole": MDN(grow=False), "gmm": GMM()}
METHODS = ("mdn_rounds", *_ON_PRIOR_DRAWS, "snpe", "npe", "nle", "smc_abc", "rejection_abc")
COLUMNS = ("method", "simulations", "shift", "width", "C2ST", "seconds")
_SAMPLES = 10_000  # of each method, as in sbibm
_FEW_DRAWS = 200  # enough to see which summaries are constant or redundant

Result = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Comparison:
    """With `keep`, the simulations that can be used again are stored under `out`."""

    problem: Problem
    out: Path
    seed: int = 0
    execution: Execution = Execution()
    keep: bool = True
    samples: int = _SAMPLES

    def run(self, methods: Sequence[str], budgets: Sequence[int]) -> tuple[list[Result], list[str]]:
        """Write the results, the table and the plots. Returns a row for each method and budget, and notes on them."""
        methods, budgets = [method for method in METHODS if method in methods], sorted(set(budgets))
        compressor, pilot = self._compressor(self._cache("pilot budget", lambda: budgets[-1]))
        results = []
        with progress("Comparing", len(methods) * len(budgets)) as advance:
            for budget in budgets:
                for method in methods:
                    results.append(self._result(method, budget, compressor))
                    advance(1)
        samples = {(result["method"], result["budget"]): result.pop("samples", None) for result in results}
        samples = {key: rows for key, rows in samples.items() if rows is not None}
        notes = [f"Every method got these summaries: {compressor.description}."]
        notes += [f"Compression took {pilot:,} more simulations, which no method is charged for."] * bool(pilot)
        if failed := max(result.get("failed_share", 0.0) for result in results):
            notes.append(
                f"{failed:.0%} of the draws from the prior failed, and sbi got them as NaN, with its default handling: "
                "NPE leaves them out, and NLE and the later rounds of SNPE refuse them, as that would bias those."
            )
        notes += [self.problem.caveat] if self.problem.caveat else []
        if samples:
            notes.append(self._measure(results, samples))
            self._plot(results, samples)
        write_json(self.out / "results.json", {"results": results, "notes": notes})
        failures = [f"{result['method']} failed: {result['error']}" for result in results if "error" in result]
        write_atomically(
            self.out / "table.md", "\n".join([as_markdown(COLUMNS, table(results)), *notes, *failures, ""])
        )
        return results, notes

    @property
    def _cache(self) -> Cache:
        return Cache(self.out / "finished")

    @cached_property
    def _exact(self) -> Any:
        return self.problem.exact and self.problem.exact(self.problem.observed)

    def _store(self, name: str) -> Store | None:
        """Return a store, which is verified only when this comparison first opens it."""
        verify = False if name in self._opened else None
        self._opened.add(name)
        return Store(self.out / "simulations" / name, verify=verify) if self.keep else None

    @cached_property
    def _opened(self) -> set[str]:
        return set()

    def _collection(self, name: str, compressor: Any, stack: ExitStack | None) -> Collector:
        """It has a store for as long as `stack` is open."""
        store = None if stack is None else self._store(name)
        if store and stack is not None:
            stack.enter_context(store.locked())
        return Collector.apart(self.problem.prior, compressor, derive(self.seed, name), store, self.problem.observed)

    def _driven(self, steps: Steps[Any], store: Store | None = None) -> Any:
        problem, whole = self.problem, self.problem.prior.whole
        simulator = Simulator(problem.simulator, whole.names, problem.batched, CPU, problem.takes, whole.integers)
        return drive(steps, simulator, self.execution, store)

    def _draws(self, collection: Collector, size: int) -> Simulations:
        return training_set(self._driven(collection.from_prior(size), collection.ledger.store), collection).simulations

    def _compressor(self, budget: int) -> tuple[Compressor, int]:
        """One that is fitted to simulations gets its own, as no method may meet those again."""
        with ExitStack() as stack:
            pilot = self._collection("pilot", self.problem.compressor, stack)
            self._driven(pilot.for_score(budget))
            # The draws that all methods share show whether there is anything to fit.
            chosen = pilot.reduction.schema.compressor if pilot.spec.choice.wants_simulator else self.problem.compressor
            source = self._collection("prior", chosen, stack)
            draws, schema = self._draws(source, min(budget, _FEW_DRAWS)), source.reduction.schema
            if source.spec.learns(draws.x.shape[1], schema.known, schema.features):
                batches = self._driven(pilot.from_prior(budget))
                source, draws, schema = pilot, training_set(batches, pilot).simulations, pilot.reduction.schema
            compressed = learn_compressor(source.spec, schema, draws, Random(self.seed, CPU), FULL)
            return compressed.compressor, pilot.ledger.spent

    def _result(self, method: str, budget: int, compressor: Compressor) -> Result:
        row: Result = {"method": method, "budget": budget}
        try:
            if method in ("npe", "snpe", "nle"):
                row["failed_share"] = self._cache(f"failed {budget}", partial(self._failed_share, budget, compressor))
            return row | self._cache(f"{method} {budget}", partial(self._attempt, method, budget, compressor))
        except StoreError:
            raise
        except Exception as error:  # a baseline may fail in any way, and must not take the others with it
            return row | {"error": f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"}

    @cached_property
    def _prior_draws(self) -> Callable[[int, Compressor], Simulations]:
        """Those that the methods share, which are simulated once."""

        @lru_cache(maxsize=1)
        def draws(budget: int, compressor: Compressor) -> Simulations:
            with ExitStack() as stack:
                return self._draws(self._collection("prior", compressor, stack), budget)

        return draws

    def _failed_share(self, budget: int, compressor: Compressor) -> float:
        return 1 - float(self._prior_draws(budget, compressor).successful.double().mean())

    def _attempt(self, method: str, budget: int, compressor: Compressor) -> Result:
        """`seconds` is the time of fitting and sampling, without that of the simulator."""
        parameters, collection = self.problem.prior, self._collection(method, compressor, None)
        observed = compressor.summaries(observation(self.problem.observed, compressor.layout)).x[0]

        def simulate(theta: Tensor) -> Tensor:
            return self._driven(collection.at(theta))

        if method != "mdn_rounds":
            draws = self._prior_draws(budget, compressor)
            theta, summary = draws.theta, draws.x
        start, simulating = time.perf_counter(), 0.0
        sample: Callable[[int], Tensor]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DelfiWarning)
            if method == "mdn_rounds":
                options = vars(self.execution) | {"store": self._store(f"{method}_{budget}"), "seed": self.seed}
                model = self.problem.train(budget, compressor=compressor, **options)
                sample, simulating = model.posterior().sample, model.record.seconds["simulation"]
            elif estimator := _ON_PRIOR_DRAWS.get(method):
                model = fit(theta, summary, parameters.inferred, estimator=estimator, compressor="none", seed=self.seed)
                sample = model.posterior(observed).sample
            else:
                fisher = compressor.fisher and compressor.fisher.over(parameters)
                noise = None if fisher is None else fisher.covariance
                baselines = Baselines(parameters.inferred, simulate, theta, summary, observed, noise, self.seed)
                sample = getattr(baselines, method)()
            samples = sample(self.samples)
        calls = collection.ledger.spent if method == "smc_abc" else budget
        seconds = time.perf_counter() - start - simulating - collection.seconds
        return {"simulations": calls, "seconds": seconds, "samples": samples}

    def _measure(self, results: list[Result], samples: dict[tuple[str, int], Tensor]) -> str:
        """Fill in the measures, and say what they are against."""
        if self._exact:
            against, reference = None, self._exact.sample((self.samples,))
            mean, std = self._exact.mean, self._exact.std
        else:
            against = max(samples, key=lambda key: key[1])
            reference = samples[against]
            mean, std = reference.mean(0), reference.std(0)
        for result in results:
            key = result["method"], result["budget"]
            if key not in samples:
                continue
            result["mean"], result["std"] = samples[key].mean(0).tolist(), samples[key].std(0).tolist()
            if key != against:
                result["shift"], result["width"] = (
                    measures.shift(samples[key], mean, std),
                    measures.width(samples[key], std),
                )
                result["c2st"] = self._cache(f"c2st {key} {against}", partial(measures.c2st, samples[key], reference))
        if against is None:
            return "Shift, width and C2ST are against the exact posterior."
        return (
            f"There is no exact posterior, so shift, width and C2ST are against {against[0]} at {against[1]:,} "
            "simulations. They measure agreement, not accuracy."
        )

    def _plot(self, results: list[Result], samples: dict[tuple[str, int], Tensor]) -> None:
        budgets = sorted({budget for _, budget in samples})
        exact = {plots.EXACT: self._exact.sample((self.samples,))} if self._exact else {}
        for budget in budgets:
            sets = {method: rows for (method, spent), rows in samples.items() if spent == budget}
            first = dict([next(iter(sets.items()))])
            rough = {method: sets.pop(method) for method in list(sets)[1:] if method.endswith("abc")}
            for name, group in (("posteriors", sets), ("abc", rough and first | rough)):
                if group:
                    figure = plots.triangle(group | exact, self.problem.prior.inferred, self.problem.caveat)
                    plots.save(figure, self.out / f"{name}_{budget}.png")
        if len(budgets) > 1:
            plots.save(plots.accuracy(results, self.problem.caveat), self.out / "accuracy.png")


def table(results: Sequence[Result]) -> list[list[str]]:
    forms = {"simulations": ",", "shift": ".2f", "width": ".1%", "c2st": ".3f", "seconds": ".1f"}
    return [
        [
            r["method"],
            *(format(r[key], form) if key in r else "failed" if "error" in r else "–" for key, form in forms.items()),
        ]
        for r in results
    ]
