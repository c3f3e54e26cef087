"""One policy for many draws, with each limit broken in no more than a given share of them.

A chance constraint on N draws exempts floor(risk * N) of them from the limit. For a given choice of
exempt draws the problem is smooth, so the search is over that choice.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vaxplan.arrays import Array, Values, count_draws
from vaxplan.control.ensemble import Ensemble
from vaxplan.control.problem import Problem
from vaxplan.control.shooting import FEASIBLE, Attempt, Program
from vaxplan.uncertainty.outcomes import outcomes

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Hedge:
    program: Program
    """With the exempt draws marked by infinite slack."""
    attempt: Attempt

    @property
    def rank(self) -> tuple[float, float]:
        attempt = self.attempt
        return (
            (0, attempt.cost)
            if attempt.status == "optimal"
            else (1 if attempt.converged else 2, attempt.violation)
        )


def split_draws(problem: Problem, values: Values, policy: Array, count: int) -> tuple[Array, Array]:
    """Draws for the optimiser, and the rest, at least half, to test its policy on.

    They are taken evenly from mild to severe, so that a few hundred stand for the tail as well as many.
    """
    total = count_draws(values)
    count = max(1, min(count, total // 2))
    found = outcomes(problem, values, policy)
    severity = found.excess[problem.limits].max(axis=0) if problem.limits else found.totals["cost"]
    seen = np.sort(
        np.argsort(severity, kind="stable")[((np.arange(count) + 0.5) * total / count).astype(int)]
    )
    return seen, np.setdiff1d(np.arange(total), seen)


def _exempting(program: Program, policy: Array, allowance: Mapping[int, int]) -> Program:
    """Exempt from each limit the draws that this policy serves worst."""
    excess, slack = program.ensemble.excess(policy), np.zeros_like(program.slack)
    for k, count in allowance.items():
        slack[k, np.argsort(-excess[k], kind="stable")[:count]] = np.inf
    return replace(program, slack=slack)


def _settle(program: Program, policy: Array, allowance: Mapping[int, int]) -> Hedge:
    """Solve, choose the exempt draws again under the new policy, and repeat while that helps."""
    best = Hedge(program, program.solve([policy], _TOLERANCE))
    for _ in range(8):
        again = _exempting(best.program, best.attempt.policy, allowance)
        if np.array_equal(again.slack, best.program.slack):
            break
        candidate = Hedge(again, again.solve([best.attempt.policy], _TOLERANCE))
        if not candidate.rank < best.rank:
            break
        best = candidate
    return best


def _swap(hedge: Hedge, allowance: Mapping[int, int]) -> Hedge | None:
    """Try exempting a draw that binds in place of the exempt draw that is easiest to protect."""
    excess = hedge.program.ensemble.excess(hedge.attempt.policy)
    for k, count in allowance.items():
        exempt = np.flatnonzero(np.isinf(hedge.program.slack[k]))
        for draw in np.setdiff1d(np.flatnonzero(excess[k] > -10 * FEASIBLE), exempt)[:3] if count else ():
            slack = hedge.program.slack.copy()
            slack[k, draw], slack[k, exempt[excess[k, exempt].argmin()]] = np.inf, 0.0
            program = replace(hedge.program, slack=slack)
            attempt = program.descend(hedge.attempt.policy, _TOLERANCE)
            if attempt.status == "optimal" and attempt.cost < hedge.attempt.cost - 1e-6 * abs(attempt.cost):
                return Hedge(program, attempt)
    return None


def hedge(
    ensemble: Ensemble,
    risks: Mapping[int, float],
    starts: Sequence[Array],
    tail: float = 1.0,
    thorough: bool = True,
) -> Hedge:
    """`risks` is keyed by the limit's index. Each start suggests which draws to give up on."""
    allowance = {k: math.floor(risk * ensemble.draws + 1e-9) for k, risk in risks.items()}
    base = Program.of(ensemble, tail)
    found: list[Hedge] = []
    for start in starts:
        program = _exempting(base, start, allowance)
        if not any(np.array_equal(program.slack, other.program.slack) for other in found):
            found.append(_settle(program, start, allowance))
    best = min(found, key=lambda item: item.rank)
    for _ in range(4 if thorough and best.attempt.status == "optimal" else 0):
        if (better := _swap(best, allowance)) is None:
            break
        best = better
    return best


def unconstrained_start(ensemble: Ensemble, start: Array, tail: float) -> Array:
    """The best policy if the limits are ignored. The draws it fails are the natural ones to exempt."""
    program = Program.of(ensemble, tail)
    program.slack[ensemble.problem.limits] = np.inf
    return program.descend(start, 1e-6).policy


def least_risk(hedged: Hedge) -> dict[int, float]:
    """For each limit, the share of draws that the nearest miss leaves broken: a risk that can be had."""
    ensemble = hedged.program.ensemble
    shares = []
    for policy in (hedged.attempt.policy, unconstrained_start(ensemble, hedged.attempt.policy, 1.0)):
        shares.append((ensemble.excess(policy) > FEASIBLE).mean(axis=1))
    best = min(shares, key=lambda share: share[ensemble.problem.limits].sum())
    return {k: float(best[k]) for k in ensemble.problem.limits}
