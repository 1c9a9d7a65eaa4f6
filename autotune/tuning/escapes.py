"""Ways out of a poor local answer: other seeds, wider bounds, another solver and random restarts."""

from __future__ import annotations

from dataclasses import replace

from autotune.arrays import Array
from autotune.problem.goal import Goal
from autotune.problem.program import Evaluation, Solver
from autotune.problem.space import Space, Values
from autotune.tuning.best import Designs
from autotune.tuning.exchange import exchange, solve
from autotune.tuning.levels import PASSING_EFFORT
from autotune.tuning.search import Search
from autotune.tuning.starts import restarts, stable_start

_SEEDS, _MOST_SEEDS = 2, 5  # that are solved: as a rule, and while none has turned out feasible
_WORTH = 0.01  # the share of the objective that another valley, or a wider bound, must gain
_NEARER = 0.7  # of the worst violation so far: a rough solution that gets this close is solved in full
_MOST_GAINS = 100  # a second start of a larger search would cost minutes
_SQUARED_EFFORT = 0.2  # only its valley matters
_MOVES = 2  # of the bounds. Each gives at least three more decades


def _promising(searches: list[tuple[Search, Array]]) -> list[tuple[Search, Array]]:
    """The starts of least merit, in turns with those nearest to the rules."""
    by_merit = sorted(searches, key=lambda start: start[0].known(start[1]).merit)
    nearest = sorted(searches, key=lambda start: start[0].known(start[1]).rank)
    return list({id(start): start for pair in zip(by_merit, nearest, strict=True) for start in pair}.values())


def _might_win(rough: Evaluation, designs: Designs) -> bool:
    best = designs.best
    if best.feasible:
        return rough.feasible and rough.objective < best.objective - _WORTH * abs(best.objective)
    return not best.verdict.stable or rough.violation < _NEARER * best.excess


def from_other_seeds(designs: Designs, solver: Solver, own: tuple[Space, Values] | None = None) -> bool:
    """Solve the method's best few other seeds roughly, beside its `own`, and in full those that might win.

    False if it has no other seed that is stable.
    """
    task = designs.task
    searches = (Search.at(task, space, space.seed) for space in task.other_starts())
    starts = _promising(
        [(search, search.space.coordinates(search.space.seed)) for search in searches if search]
    )
    if not starts:
        return False
    first = own and stable_start(task, *own)
    solved: list[tuple[Evaluation, Space, Values]] = []
    for count, (search, z) in enumerate([*filter(None, [first]), *starts[:_MOST_SEEDS]], start=not first):
        if count > _SEEDS and any(rough.feasible for rough, _, _ in solved):
            break
        designs.follow(search)
        z = solve(search, z, [solver], PASSING_EFFORT)
        solved.append((search.known(z), search.space, search.space.values(z)))
    for count, (rough, space, values) in enumerate(sorted(solved, key=lambda each: each[0].rank)):
        if (own and not count) or _might_win(rough, designs):
            exchange(designs, space, values, [solver])
    return True


def from_squared_error(designs: Designs, space: Space, values: Values, solver: Solver) -> None:
    """For coupled gains that ended far from the rule's, solve again from the least squared error.

    That has no kinks, and often leads to another of the absolute error's valleys.
    """
    task, best = designs.task, designs.best
    squared = {
        q._replace(name=q.name.replace("iae", "ise")): weight for q, weight in task.goal.objective.items()
    }
    if squared == task.goal.objective or not (
        space.basis and len(space.free) <= _MOST_GAINS and best.feasible
    ):
        return
    if start := stable_start(replace(task, goal=Goal(squared, task.goal.constraints)), space, values):
        z = solve(*start, [solver], _SQUARED_EFFORT)
        exchange(designs, space, space.values(z), [solver])


def past_own_bounds(designs: Designs, solver: Solver) -> None:
    """Move the bounds that are ours and not the user's. The result counts only if something else stops it.

    A goal with no finite optimum runs into any bound, and is better left at the first one, with a warning.
    """
    before, trial = designs.best, Designs(designs.task)
    last = before
    for _ in range(_MOVES):
        if not (last.verdict.stable and last.on_own_bound):
            break
        space = last.space.recentred(last.values)
        if not exchange(trial, space, space.seed, [solver]):
            break
        last = trial.verified[-1]
    gained = not before.feasible or last.objective < before.objective - _WORTH * abs(before.objective)
    if last.feasible and gained and (not before.feasible or (last.held_by_rule and not last.on_own_bound)):
        designs.verified.append(last)


def until_feasible(
    designs: Designs, space: Space, values: Values, solver: Solver, fallback: Solver | None
) -> None:
    """While nothing is feasible, try another solver from the nearest design, and then random starts."""
    nearest = designs.best
    if fallback and not nearest.feasible and nearest.verdict.stable:
        start = (nearest.space, nearest.values) if nearest.space.names == space.names else (space, values)
        exchange(designs, *start, [fallback])
    for point in restarts(space, values, designs.task.random) if nearest.verdict.stable else ():
        if designs.best.feasible:
            break
        exchange(designs, space, point, [solver])
