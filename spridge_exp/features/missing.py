"""Missing values of a grid: which of them cost a cell, and which a time."""

from dataclasses import replace

import numpy as np

from spridge_exp.features.plan import Plan

Patterns = tuple[np.ndarray, np.ndarray]  # of missing cells, as bits, and which one each time has


def patterns_of(missing: np.ndarray) -> Patterns:
    bits = np.packbits(missing, axis=1)
    changes = np.append(True, (bits[1:] != bits[:-1]).any(axis=1))
    return bits[changes], changes.cumsum() - 1


def screen(missing: list[Patterns], plan: Plan) -> tuple[np.ndarray, Plan]:
    """The cells to keep, and the plan less the rows for which any of those lacks a value.

    A time that lacks over half of the usual cells is a gap. A cell that lacks any other time of
    the training period is left out.
    """
    patterns = np.concatenate([bits for bits, _ in missing])
    firsts = np.cumsum([0] + [len(bits) for bits, _ in missing[:-1]])
    pattern = np.concatenate([at + which for at, (_, which) in zip(firsts, missing, strict=True)])
    training = np.unique(pattern[plan.seconds < plan.split])
    present = len(plan.cells) - np.bitwise_count(patterns[training]).sum(axis=1, dtype=int)
    lacking = np.bitwise_or.reduce(patterns[training[2 * present >= present.max()]])
    kept = np.unpackbits(lacking, count=len(plan.cells)) == 0
    if not kept.any():
        raise ValueError(
            f"Every cell of data.{plan.recipe.noun} misses values in the training period, or has "
            "them flagged or outside its valid range. "
            "Fill the gaps, or choose another area with data.box."
        )
    if not kept.all():
        note = f"Left out {(~kept).sum():,} cells that are masked or miss training values."
        plan = replace(plan, notes=(*plan.notes, note))
    valid = ~(patterns & ~lacking).any(axis=1)[pattern]
    plan = plan.with_history(valid, f"with values of the {plan.recipe.noun} missing")
    plan.check_split()
    return kept, plan
