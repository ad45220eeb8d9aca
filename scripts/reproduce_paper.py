"""Remake the figures and numbers of the paper."""

from torchdelfi.cli.main import run
from torchdelfi.cli.studies import paper

if __name__ == "__main__":
    run(paper)
