"""Stepwise selection of blocks of features, by the information that their linear score keeps."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, in_order
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.protocol import NARROW, TRIAL_FOLDS, Task
from torchdelfi.selection.rule import LIKELY, choose, is_better

_BLOCK_COST = 0.01  # penalty in nats, as each block is one more way for a simulator's flaw to reach the posterior


def with_selection(task: Task) -> Task:
    """Select blocks of features stepwise, and return the task with `selected` and `values` filled in.

    Each set of features first takes its most informative form. Forward selection then tries the blocks in order of
    their information alone. A needless block costs little, as the score shrinks its weights, while a missed one may
    hold all the information on a parameter, so weak evidence suffices to add one. A block that is informative alone may
    add only noise to later ones, so a backward pass may drop early blocks, after which the rejected ones are tried
    again.
    """
    trial = task.thinned()

    @cache
    def summaries(blocks: tuple[Block, ...]) -> Tensor:
        return linear_score(replace(trial, selected=in_order(blocks)), TRIAL_FOLDS).summaries

    @cache
    def information(blocks: tuple[Block, ...]) -> Tensor:
        return trial.information(summaries(blocks)) - _BLOCK_COST * len(blocks)

    def best_form(plain: Block) -> Block:
        forms = [(form,) for form in plain.forms(task.x)]
        return choose(forms, information, trial.groups, LIKELY)[0]

    def is_worth_a_fit(selected: tuple[Block, ...], block: Block) -> bool:
        """Test whether a block merits a joint fit with the selected ones, which is slow for many features.

        The block's own summaries must add information to theirs. That test misses a block that only cancels noise, as
        calibration data do, so a short part of the data always gets a joint fit.
        """
        is_short_part = block in values and block.feature_set.width <= NARROW
        if is_short_part or trial.features([*selected, block]).shape[1] <= NARROW:
            return True
        side_by_side = trial.information(torch.cat([summaries(selected), summaries((block,))], 1))
        return is_better(side_by_side - _BLOCK_COST * len(selected), information(selected), trial.groups, sigmas=0.0)

    def with_more(selected: tuple[Block, ...], offered: list[Block]) -> tuple[Block, ...]:
        for block in offered:
            if is_worth_a_fit(selected, block):
                selected = choose([selected, (*selected, block)], information, trial.groups, LIKELY)
        return selected

    forms = [best_form(block) for block in map(Block, task.feature_sets) if block(task.x).diff(dim=0).any()]
    values = tuple(form for form in forms if form.feature_set.is_values)
    blocks = [*forms, *(moment for form in values for moment in form.second_moments(task.x, task.inputs))]
    first, *others = sorted(blocks, key=lambda block: -float(information((block,)).nanmean()))
    grown = selected = with_more((first,), others)
    for block in grown[:-2]:
        fewer = tuple(other for other in selected if other is not block)
        selected = choose([selected, fewer], information, trial.groups, LIKELY)
    if selected != grown:
        selected = with_more(selected, [block for block in others if block not in grown])
    return replace(task, selected=in_order(selected), values=values)
