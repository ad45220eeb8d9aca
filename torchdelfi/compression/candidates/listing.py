"""The candidates for the learned compressor, from the simplest up. To add one, write it and list it here."""

from torchdelfi.compression.candidates.iterated_score import iterated_score
from torchdelfi.compression.candidates.linear_score import linear_score, local_score
from torchdelfi.compression.candidates.neural import network_if_many
from torchdelfi.compression.candidates.poisson_score import poisson_score
from torchdelfi.compression.candidates.screening import screened_values
from torchdelfi.compression.protocol import Candidate

CANDIDATES: tuple[Candidate, ...] = (
    linear_score,
    screened_values,
    poisson_score,
    iterated_score,
    local_score,
    network_if_many,
)
