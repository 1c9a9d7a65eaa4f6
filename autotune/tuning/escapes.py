"""Ways out of a poor local answer: other seeds, wider bounds, another solver and random restarts."""

from __future__ import annotations

from dataclasses import replace

from autotune.problem.goal import Goal
from autotune.problem.program import Solver
from autotune.problem.space import Space, Values
from autotune.tuning.best import Designs
from autotune.tuning.exchange import exchange, solve
from autotune.tuning.levels import PASSING_EFFORT
from autotune.tuning.search import Search
from autotune.tuning.starts import restarts, stable_start

_SEEDS, _SEEDS_IF_INFEASIBLE = 2, 5  # that are solved, of all that are measured
_HOPELESS = 5  # a seed whose objective is this many times the best one's will not catch up
_WORTH = 0.01  # the share of the objective that another valley, or a wider bound, must gain
_NEARER = 0.7  # of the worst violation so far: a rough solution that gets this close is solved in full
_MOST_GAINS = 100  # a second start of a larger search would cost minutes
_SQUARED_EFFORT = 0.2  # only its valley matters
_MOVES = 2  # of the bounds. Each gives at least three more decades


def from_other_seeds(designs: Designs, solver: Solver) -> None:
    """Measure the method's other seeds, solve the best few roughly, and in full those that might win."""
    task = designs.task
    searches = (Search.at(task, space, space.seed) for space in task.other_starts())
    starts = [(search, search.space.coordinates(search.space.seed)) for search in searches if search]
    starts.sort(key=lambda start: start[0].known(start[1]).merit)
    if not designs.best.feasible:  # the seeds nearest to the rules take turns with those of least merit
        nearest = sorted(starts, key=lambda start: start[0].known(start[1]).violation)
        starts = list(
            {id(start): start for pair in zip(nearest, starts, strict=True) for start in pair}.values()
        )
    for count, (search, z) in enumerate(starts):
        best = designs.best
        if count >= (_SEEDS if best.feasible else _SEEDS_IF_INFEASIBLE):
            break
        if best.feasible and search.known(z).objective > best.objective + (_HOPELESS - 1) * abs(
            best.objective
        ):
            continue
        designs.follow(search)
        z = solve(search, z, [solver], PASSING_EFFORT)
        at = search.known(z)
        if best.feasible:
            wins = at.feasible and at.objective < best.objective - _WORTH * abs(best.objective)
        else:
            wins = not best.verdict.stable or at.violation < _NEARER * best.excess
        if wins:
            exchange(designs, search.space, search.space.values(z), [solver])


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
