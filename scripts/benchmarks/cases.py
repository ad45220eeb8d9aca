"""The problems of the scorecard. Each gives an observation with samples of its exact posterior, for any seed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks import hard_problems, many_parameters, records
from benchmarks.black_boxes import BLACK_BOXES, BlackBox
from benchmarks.sbibm_tasks import SBIBM
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.priors.parameters import Parameters
from torchdelfi.problems.builtin import problem
from torchdelfi.problems.problem import Problem

SAMPLES = 5000  # two sets of so many from one posterior of five parameters are 0.004 nats apart


@dataclass(frozen=True)
class Case:
    problem: Problem
    observation: Callable[[int], Any]
    exact: Callable[[int], Tensor]
    simulations: int = 1000
    likelihood_of: Callable[[Any], Callable[[Tensor], Tensor]] | None = None  # the exact one, from an observation


def _of_box(box: BlackBox) -> Case:
    task = Problem(box.simulator, Parameters(box.prior))
    return Case(
        task, box.observation, lambda seed: box.exact(box.observation(seed), SAMPLES), likelihood_of=box.log_likelihood
    )


def _of_sbibm(task: str, data: Path | None) -> Case:
    published = partial(records.published, data, task)
    return Case(
        SBIBM[task],
        lambda seed: published(seed + 1)[0],
        lambda seed: torch.from_numpy(published(seed + 1)[1][:SAMPLES]),
    )


def _of_supernovae(jla: Problem) -> Case:
    def mock(seed: int) -> Tensor:
        with seeded_globals(seed):
            return jla.simulator()

    def exact(seed: int) -> Tensor:
        assert jla.exact is not None
        return jla.exact(mock(seed)).sample((SAMPLES,), seed=seed)

    return Case(jla, mock, exact)


def families(sbibm_files: Path | None = None) -> dict[str, dict[str, Case]]:
    """The cases by name, in groups of like kind."""
    boxes = {
        "noise and catalogues": hard_problems.NOISE_AND_CATALOGUES,
        "curves": hard_problems.CURVES,
        "many parameters": many_parameters.MANY_PARAMETERS,
        "noise that is not additive": many_parameters.NOT_ADDITIVE,
        "thin modes": many_parameters.THIN_MODES,
        "blind spots": hard_problems.BLIND_SPOTS,
        "shapes": BLACK_BOXES,
    }
    jla = problem("jla")
    systematics = replace(_of_box(records.SYSTEMATICS), problem=records.with_systematics(True), simulations=5000)
    return {family: {name: _of_box(box) for name, box in each.items()} for family, each in boxes.items()} | {
        "sbibm": {task: _of_sbibm(task, sbibm_files) for task in SBIBM},
        "nearly linear": {
            "JLA": _of_supernovae(jla),
            "JLA as a black box": _of_supernovae(replace(jla, compressor="auto")),
            "25 nuisances": systematics,
        },
    }
