"""Measure accuracy, trust, speed and scale."""

from torchdelfi.cli.main import run
from torchdelfi.cli.studies import benchmark

if __name__ == "__main__":
    run(benchmark)
