"""Holding a change of structure to the results before it.

Rounding differs between machines, so the repository keeps no record. Make one before the change, and compare after:

    python tests/reproduction.py record runs/before.json
    python tests/reproduction.py compare runs/before.json

Further arguments pick the cases whose names contain them.
"""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import released
import released_2
import released_2_final
import torch
from released import NORMAL, short, wide
from released_2_final import MU
from scipy import stats

import torchdelfi as td

OBSERVED = [0.6, -0.7, 0.2]


def suite(simulator, size, prior=NORMAL, seed=0):
    theta, rng = td.Prior(prior).sample((size,), seed=seed).numpy(), np.random.default_rng(seed)
    return theta, [simulator(point, rng) for point in theta]


def grouped(folder):
    theta, data = suite(wide, 60)
    return td.fit(theta.repeat(3, 0), np.repeat(data, 3, 0) + np.random.default_rng(0).normal(size=(180, 24)), NORMAL)


def with_lost_calls(folder):
    run = td.Run(folder, NORMAL, 200, observed=OBSERVED, rounds=2, suite=suite(short, 40))
    while (batch := run.ask()) is not None:
        kept = batch.theta[:, 0] < 1.0
        run.tell(batch.ids[kept], np.array(released_2.outputs(batch))[kept])
        run.give_up()
    return run.model()


def long_errors(theta, rng):
    error = 0.3 * 5 ** rng.random(40)
    return {"flux": rng.normal(theta[0] * np.linspace(-1, 1, 40), error), "error": error, "depth": rng.random()}


def weakly_known(theta, rng):
    return {"value": rng.normal(theta[0], 1.0), "seeing": rng.normal(0.2 * theta[0])}


def trained(options, folder):
    return td.train(**options, store=folder)


def cases():
    """For each option of `train`, `fit` and `Run`, a function from a scratch folder to a model."""
    options = {name: own for name, (own, _) in released_2_final.models().items() if name != "ensemble"}
    options |= {name: released.models()[name][0] for name in ("simulated_score", "matched_seeds", "warp", "flow")}
    shifted = td.Parameters(NORMAL, nuisances=["b"])
    options |= {
        "given_in_rounds": released_2.case(released_2_final.with_errors, 300, MU, [0.5], given="error", rounds=3)[0],
        "given_long": released_2.case(long_errors, 300, MU, [0.5], given=["error", "depth"])[0],
        "given_weakly": released_2.case(weakly_known, 600, MU, [0.5], given="seeing")[0],
        "given_gmm": released_2.case(released_2_final.with_errors, 200, MU, [0.5], given="error", estimator="gmm")[0],
        "keep": released_2.case(wide, keep=slice(16))[0],
        "cheap": released_2.case(short, 40, cheap=suite(lambda theta, rng: short(theta, rng) + 0.3, 1000))[0],
    }
    return {name: partial(trained, own) for name, own in options.items()} | {
        "groups": grouped,
        "lost_calls": with_lost_calls,
        "averaged": lambda folder: td.fit(
            *suite(short, 200, NORMAL | {"b": stats.norm(0, 2)}), shifted, observed=OBSERVED
        ),
    }


CHECKED = ("columns", "known_errors", "given_in_rounds", "exposure", "groups")  # with the slow checks too


def results(name, build):
    with tempfile.TemporaryDirectory() as folder:
        model = build(folder)
        has_store = any(Path(folder).glob("shard-*"))
        found = {"description": repr(model), "planned": td.Store(folder).read()["theta"].sum(0) if has_store else []}
    if name in CHECKED:
        found["checks"] = repr([(finding.name, finding.passed, finding.message) for finding in td.check(model)])
    if model.observed_summary is not None:
        posterior, theta = model.posterior(), model.prior.sample((5,), seed=0)
        found |= {"log_likelihood": model.log_likelihood(theta), "samples": posterior.sample((5,), seed=0)}
        found["findings"] = repr([(finding.name, finding.passed, finding.message) for finding in posterior.findings])
        found["evidence"] = [posterior.log_evidence.value, posterior.log_evidence.error]
        found["forecast"] = repr(model.forecast(posterior.most_probable)) if name in CHECKED else ""
    return {key: value.tolist() if torch.is_tensor(value) else value for key, value in found.items()}


def differences(old, new):
    def same(first, second):
        if isinstance(first, str) or np.shape(first) != np.shape(second):
            return first == second
        return np.allclose(first, second, 1e-6, 1e-9, equal_nan=True)

    return [key for key in old | new if not same(old.get(key), new.get(key))]


def main(action, path, *picked):
    warnings.simplefilter("ignore")
    record, changed = json.loads(Path(path).read_text()) if Path(path).exists() else {}, False
    for name, build in cases().items():
        if picked and not any(text in name for text in picked):
            continue
        found = results(name, build)
        if action == "record":
            record[name] = found
            Path(path).write_text(json.dumps(record))
        elif keys := differences(record[name], found):
            changed = True
            print(f"{name} differs in {', '.join(keys)}", flush=True)
    return changed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
