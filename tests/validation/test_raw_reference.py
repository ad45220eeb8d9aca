"""The test of the raw data, where their noise is far from Gaussian."""

import numpy as np
import torch

from torchdelfi.checks.misspecification import RawReference


def noise(rng, size):
    """Its size spans a decade from one simulation to the next, as that of a few interlopers' quantiles does."""
    return torch.from_numpy(rng.normal(size=(size, 10)) * rng.lognormal(0, 0.6, (size, 1)))


def test_heavy_tails_raise_few_false_alarms_and_a_gross_feature_is_still_seen():
    rng, alarms, found = np.random.default_rng(0), [], []
    for _ in range(20):
        theta, fresh = torch.from_numpy(rng.normal(size=(2250, 1))).split([250, 2000])
        reference = RawReference.of(theta, noise(rng, 250), theta, lambda rows: rows)
        for flags, feature in ((alarms, 0), (found, 60 * torch.eye(10)[3])):
            flags.append(reference.misfits(reference.statistics(noise(rng, 2000) + feature, fresh))[:, 0])
    assert torch.cat(alarms).double().mean() < 0.001 and torch.cat(found).double().mean() > 0.95
