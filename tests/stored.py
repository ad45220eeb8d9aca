"""Holding stored models to the values that they gave when they were written."""

import json
from pathlib import Path

import numpy as np
import released
import released_2
import released_2_final
import torch

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = {1: released, 2: released_2, "2_final": released_2_final}
VALUES = {version: json.loads((FIXTURES / f"format_{version}" / "values.json").read_text()) for version in RELEASES}
MODELS = [(version, name) for version, values in VALUES.items() for name in values["models"]]
ROUNDING = {"rtol": 1e-4, "atol": 1e-4}  # networks are in single precision, whose rounding depends on the processor


def opened(version, name, path=None):
    """A checkpoint, or a copy of it at `path`, and a second observation for it."""
    path = path or FIXTURES / f"format_{version}" / "models" / f"{name}.safetensors"
    options, other = RELEASES[version].models()[name]
    return released.load(path, name, options) if version == 1 else RELEASES[version].load(path, name), other


def assert_values(model, values, other=None):
    theta = torch.tensor(values["theta"], dtype=torch.float64)

    def members():
        rows = model.observation.summaries.expand(len(theta))
        return model.likelihood.members(rows.x, theta, rows.context).mean(0)

    readings = {
        "log_prior": lambda: model.prior.log_prob(theta),
        "log_likelihood": lambda: model.log_likelihood(theta),
        "members": members,
        "other_summary": lambda: model.compressor(other),
        "other_log_likelihood": lambda: model.log_likelihood(theta, other),
        "fingerprints": lambda: released_2.fingerprints(model, other),
    }
    for key in readings.keys() & values.keys():
        np.testing.assert_allclose(readings[key](), values[key], **ROUNDING, err_msg=key)


def check_all():
    for version, name in MODELS:
        print(version, name, flush=True)
        model, other = opened(version, name)
        assert_values(model, VALUES[version]["models"][name], other)
