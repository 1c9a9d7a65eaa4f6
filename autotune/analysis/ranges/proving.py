"""Prove what can be proved of one operating point's box, within budgets that do not depend on the clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from autotune.analysis.loop import Loop
from autotune.analysis.metrics.base import Metric
from autotune.analysis.proof.blocks import Unprovable
from autotune.analysis.proof.branching import Bracket, Proof
from autotune.analysis.proof.claims import claim_for
from autotune.analysis.proof.diagram import Diagram
from autotune.analysis.ranges.points import resonances
from autotune.plant.model import Family, Point

# Budgets are in cells of one loop with three ranges, each of which takes some microseconds.
_FOR_STABILITY, _FOR_RULE, _FOR_FIGURE = 300_000, 400_000, 60_000
_FOR_SEVERAL_LOOPS = 0.1  # of those, for their peaks and margins, which many ranges put out of reach
_CELLS_PER_CORNER = 30  # a tight bound on several loops needs at least about this many
_RULE_TOLERANCE, _FIGURE_TOLERANCE = 1e-3, 2e-3  # how far a bound may be from the worst plant found


class Question(NamedTuple):
    value: float  # the worst so far
    limit: float | None  # of the tightest rule
    doubted: bool  # the search may have missed the worst plant


class Answer(NamedTuple):
    bound: float
    reached: float  # a value that some plant has, or a worse one
    witness: tuple[Point, float] | None  # a plant that is worse than the question's value, and the frequency


def prove(
    family: Family,
    alternative: int,
    nominal: Loop,
    questions: Mapping[Metric, Question],
    suspect: Callable[[Point], object] | None,
    last_word: bool,
) -> tuple[bool, dict[Metric, Answer]]:
    """Whether stability was proved, which is tried only with a `suspect` to test plants; and the bounds.

    A bound that cannot be tight would not find a worse plant either. It is tried only as the `last_word`.
    """
    # Without the hills that a resonance makes, the search finds a figure sooner.
    hilly = bool(family.free(alternative) and len(resonances(family)))
    questions = {m: q for m, q in questions.items() if hilly or q.doubted or q.limit is not None}
    if not (suspect or questions):
        return False, {}
    try:
        diagram = Diagram(family, alternative, nominal, any(m.name.startswith("Mp") for m in questions))
    except Unprovable:
        return False, {}
    brackets = {}
    for metric, (value, limit, doubted) in questions.items():
        budget, tolerance = (
            (_FOR_RULE, _RULE_TOLERANCE) if doubted or limit is not None else (_FOR_FIGURE, _FIGURE_TOLERANCE)
        )
        if diagram.free and not diagram.single:
            budget = round(budget * _FOR_SEVERAL_LOOPS)
            if _CELLS_PER_CORNER * 2 ** len(diagram.free) * diagram.cell_cost > budget:
                if limit is None or not last_word:
                    continue
                tolerance = 1e3  # any bound under the limit will do
        if (claim := claim_for(metric, diagram)) and (height := claim.height(value)) < float("inf"):
            brackets[metric] = Bracket(
                claim, height, tolerance, None if limit is None else claim.height(limit), budget
            )
    if not (brackets or suspect):
        return False, {}
    stable = Proof(diagram, list(brackets.values()), _FOR_STABILITY * bool(suspect), suspect or id).run()
    return stable, {
        m: Answer(b.claim.value(b.bound), b.claim.value(b.height), b.witness) for m, b in brackets.items()
    }
