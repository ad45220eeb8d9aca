"""An estimator as a user would write it. A stored fixture has its weights, so its design must stay."""

import torch
from torch import distributions as dist


class Heteroscedastic(torch.nn.Module):
    def __init__(self, parameters, summaries, hidden=8):
        super().__init__()
        layers = torch.nn.Linear(parameters, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, 2 * summaries)
        self.network = torch.nn.Sequential(*layers)

    def given(self, theta):
        mean, log_std = self.network(theta).chunk(2, 1)
        return dist.Normal(mean, log_std.exp())

    def log_prob(self, summary, theta):
        return self.given(theta).log_prob(summary).sum(1)

    def sample(self, theta):
        return self.given(theta).sample()
