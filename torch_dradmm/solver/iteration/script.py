"""Unrolled steps that differ: by a β for each, by learned parameters, or by their denoisers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..options import Options
from ..problem import Problem
from ..statement import Script
from ..step import StepParameters


def script_of(problem: Problem, options: Options, beta: Sequence[Tensor] | None) -> Script | None:
    """The parameters of each step, or None if all are alike. `beta` has one column or one each."""
    for function in problem.functions:
        count = len(function.per_step)
        if count and (count != options.unroll or options.backward == "implicit"):
            raise ValueError(
                f"A list of {count} denoisers has one for each step, so it needs unroll={count}, "
                'and a backward other than "implicit".'
            )
    per_step = [] if beta is None or beta[0].shape[1] == 1 else beta
    if len(per_step) == len(options.learn) == 0 and not problem.changes_each_step:
        return None
    follows_weight = [
        beta is None and problem.is_prior(j) and part.variable.function.slope is not None
        for j, part in enumerate(problem.y)
        for _ in part.variable.maps
    ]

    def script(own: StepParameters) -> StepParameters:
        if len(per_step) > 0:
            own = replace(own, beta=[each[:, own.number] for each in per_step])
        return options.at_step(own, follows_weight)

    return script
