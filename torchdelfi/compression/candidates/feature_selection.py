"""Stepwise selection of blocks of features, by the information that their linear score keeps."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, in_order
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.protocol import NARROW, TRIAL_FOLDS, Task
from torchdelfi.selection.rule import LIKELY, choose, is_better

_BLOCK_COST = 0.01  # nats, as each block is one more way for a flaw of the simulator to reach the posterior


def with_selection(task: Task) -> Task:
    """The task, with its `selected` features and its `values`.

    Each set of features takes the form that tells most. The blocks are then offered from the best down. A needless one
    costs little, as the score shrinks its weights, and a missed one may hold all that is known of a parameter. So a
    block is added on slight evidence. One that told much alone may add only noise to those that came later, so an early
    one may be dropped again, after which the rest get another offer.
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
        """A wide fit is slow, so the block's own summaries must first add to the others.

        Those would miss noise that the block cancels, as a calibration does. A short part is therefore always fitted.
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
