"""When no policy is feasible: what breaks, when, and the least change that would mend it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vaxplan.arrays import Array, take
from vaxplan.control.replay import Course, replay
from vaxplan.control.shooting import FEASIBLE, Attempt, Program
from vaxplan.study.parameters import Calendar
from vaxplan.wording import listing, number, percent


def diagnose(program: Program, nearest: Attempt) -> dict[str, Any]:
    """Each constraint is loosened alone; if none is enough, all of them together."""
    problem = program.ensemble.problem
    remedies = []
    for k in range(len(problem.constraints)):
        for start in (nearest.policy, problem.high, problem.rest):
            attempt = program.relax(start, [k])
            violations = program.violations(attempt.policy)
            if attempt.converged and violations[k] > FEASIBLE >= np.delete(violations, k).max(initial=0.0):
                remedies.append(_remedy(program, attempt.policy, k))
                break
    alone = bool(remedies)
    if not alone:
        broken = np.flatnonzero(program.violations(nearest.policy) > FEASIBLE)
        remedies = [_remedy(program, nearest.policy, int(k)) for k in broken]
    lead = (
        ""
        if len(remedies) == 1
        else "Any one of these changes would do. "
        if alone
        else "All of these changes are needed together. "
    )
    message = lead + " ".join(remedy.pop("sentence") for remedy in remedies)
    return {"status": "infeasible", "message": message, "each_is_enough": alone, "remedies": remedies}


def _remedy(program: Program, policy: Array, k: int) -> dict[str, Any]:
    problem = program.ensemble.problem
    item, excess = problem.constraints[k], program.ensemble.excess(policy)[k]
    worst = int((excess - program.slack[k]).argmax())
    course = replay(problem.campaign, take(program.ensemble.values, worst), policy, problem.step / 4)
    gap = float(excess[worst] if item.is_limit else excess.mean()) * problem.scales[k] * item.sign
    bounds = course.bounds[k] if item.is_limit else course.bounds[k, -1:]
    remedy: dict[str, Any] = {"name": item.name, "text": item.text, "change": gap, "breaks": []}
    if np.ptp(bounds) <= 1e-9 * np.abs(bounds).max():
        remedy |= {"bound": float(bounds[-1]), "needs": _round_away(bounds[-1], gap)}
        fix = f"needs {number(remedy['needs'], 4)} in place of {number(bounds[-1], 4)}"
    else:
        fix = (
            f"needs its bound moved by {number(_round_away(0.0, gap))} "
            f"({percent(abs(gap) / problem.scales[k])})"
        )
    when = "is missed at the horizon"
    if item.is_limit:
        remedy["breaks"] = _breaks(course, course.excess(problem)[k], problem.campaign.dynamics.calendar)
        unit = (
            ""
            if problem.campaign.dynamics.calendar.start
            else f"{problem.campaign.dynamics.model.time_unit} "
        )
        when = "breaks " + (listing((f"from {unit}{a} to {b}" for a, b in remedy["breaks"]), 3) or "narrowly")
    return remedy | {"sentence": f"The {item.label} {when} even under the best policy for it, and {fix}."}


def _round_away(bound: float, gap: float) -> float:
    """A round figure just beyond `bound + gap`, so that asking for it works."""
    value = bound + gap + math.copysign(2e-4 * abs(bound + gap), gap)
    unit = 10.0 ** (math.floor(math.log10(max(abs(value), abs(gap), 1e-300))) - 3)
    return float(f"{(math.ceil if gap > 0 else math.floor)(value / unit) * unit:.10g}")


def _breaks(course: Course, excess: Array, calendar: Calendar) -> list[list[str]]:
    turns = np.flatnonzero(np.diff(excess > FEASIBLE, prepend=False, append=False))
    times = course.times[turns - np.arange(len(turns)) % 2].reshape(-1, 2)
    return [[str(calendar.date(t) or number(t)) for t in pair] for pair in times]
