"""Replaying a policy with SciPy. No figure is reported on a solver's word."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from vaxplan.arrays import Array, Values, take
from vaxplan.control.problem import Problem, campaign_system
from vaxplan.integrate import reference
from vaxplan.integrate.system import System
from vaxplan.study.campaign import Campaign

TOLERANCE = 1e-3
"""A limit or target that is off by more than this share of its bound is broken."""
TOTALS = ("cases", "deaths", "doses")


@dataclass(frozen=True)
class Course:
    """What one policy does to one draw. Where a control jumps, its time appears twice."""

    times: Array
    cost: Array
    states: dict[str, Array]
    values: Array
    bounds: Array
    """Both [constraint, time]."""

    def total(self, campaign: Campaign, role: str) -> Array | None:
        """The running total of cases, deaths or doses, if the model has one."""
        name = campaign.dynamics.model.roles.get(role)
        return None if name is None else self.states[name] - self.states[name][0]

    def excess(self, problem: Problem) -> Array:
        signs = np.array([item.sign for item in problem.constraints])
        return (self.values - self.bounds) * (signs / problem.scales)[:, None]

    def violations(self, problem: Problem) -> Array:
        excess = self.excess(problem)
        worst = [
            row.max() if c.is_limit else abs(row[-1]) if c.sense == "==" else row[-1]
            for row, c in zip(excess, problem.constraints)
        ]
        return np.nan_to_num(worst, nan=np.inf, posinf=np.inf)


def detailed_system(campaign: Campaign) -> System:
    """Outputs: the cost, every compartment and counter, the constraints' values, then their bounds."""
    states = [Symbol(name) for name in campaign.dynamics.model.rates]
    return campaign_system(
        campaign, states + [c.value for c in campaign.constraints] + [c.bound for c in campaign.constraints]
    )


def replay(campaign: Campaign, values: Values, policy: Array, spacing: float) -> Course:
    stretches = list(
        reference.integrate(detailed_system(campaign), values, campaign.edges, policy[..., None], spacing)
    )
    times = np.concatenate([times for times, _ in stretches])
    cost, *rows = np.concatenate([outputs[:, :, 0] for _, outputs in stretches]).T
    names = campaign.dynamics.model.rates
    sides = np.reshape(rows[len(names) :], (2, len(campaign.constraints), len(times)))
    return Course(times, cost, dict(zip(names, rows)), *sides)


def replay_each(problem: Problem, values: Values, policies: Array) -> tuple[Array, Array]:
    """Cost [draw] and excess [constraint, draw] under policies [control, period, draw]."""
    draws = policies.shape[2]
    costs, excess = np.empty(draws), np.empty((len(problem.constraints), draws))
    # SciPy integrates a batch as one system, so batches are kept small enough to hold in memory.
    for part in np.array_split(np.arange(draws), -(-draws // 500)) if draws else ():
        batch, peak = take(values, part), np.array(-np.inf)
        for _, outputs in reference.integrate(
            problem.system, batch, problem.edges, policies[..., part], problem.step / 4
        ):
            peak = np.maximum(peak, outputs[:, 1:].max(axis=0))
        peak[problem.targets] = outputs[-1, 1:][problem.targets]
        costs[part], excess[:, part] = outputs[-1, 0], peak / problem.scales[:, None]
    return costs, excess
