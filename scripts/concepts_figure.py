"""Draw the picture of docs/concepts.md, from a real run with one parameter."""

from pathlib import Path

import numpy as np
import typer
from scipy import stats

import torchdelfi as td
from torchdelfi.report import plots

TIMES, RATES = np.linspace(0, 3, 30), np.linspace(0.5, 2.5, 200)
SIMULATED, OBSERVED, LEARNED = "#9aa5b1", "#c2410c", "#1d4ed8"


def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.exp(-theta * TIMES), 0.1)


def main(out: Path = Path("docs/figures/concepts.png")) -> None:
    rng = np.random.default_rng(0)
    theta = rng.uniform(RATES[0], RATES[-1], (400, 1))
    data, observed = simulator(theta, rng), simulator(np.array([1.2]), rng)
    model = td.fit(theta, data, {"rate": stats.uniform(RATES[0], np.ptp(RATES))}, observed=observed)
    figure = plots.new_figure(9, 2.9)
    curves, cloud, result = figure.subplots(1, 3)

    curves.plot(TIMES, data[:25].T, color=SIMULATED, linewidth=0.6)
    curves.plot(TIMES, observed, color=OBSERVED, linewidth=2, label="the observation")
    curves.set(title="1. Simulate", xlabel="time", ylabel="data")

    cloud.scatter(theta, model.compressor(data)[:, 0], 6, color=SIMULATED, label="simulations")
    cloud.axhline(float(model.compressor(observed).flatten()[0]), color=OBSERVED, linewidth=2, label="the observation")
    cloud.set(title="2. Compress, and learn this cloud", xlabel="rate", ylabel="summary")

    result.plot(RATES, model.prior.log_prob(RATES[:, None]).exp(), color=SIMULATED, label="prior")
    result.plot(RATES, model.posterior().log_prob(RATES[:, None]).exp(), color=LEARNED, linewidth=2, label="posterior")
    result.set(title="3. Slice it at the observation", xlabel="rate", ylabel="density", ylim=(0, None))
    for axes in (curves, cloud, result):
        axes.legend(frameon=False)
    plots.save(figure, out)


if __name__ == "__main__":
    typer.run(main)
