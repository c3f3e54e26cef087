"""A campaign in numbers: its system and grid, its controls' ranges and its constraints' scales."""

from __future__ import annotations

import copy
import itertools
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from vaxplan.arrays import Array, Values, count_draws, take
from vaxplan.integrate.grid import Grid, choose_step, make_grid
from vaxplan.integrate.integrator import Integrator
from vaxplan.integrate.system import System
from vaxplan.model.expressions import names_in
from vaxplan.model.tape import evaluate
from vaxplan.study.campaign import Campaign

COST = "running cost"
ACCURACY = 1e-4
_WINDOW = 16


def campaign_system(campaign: Campaign, outputs: list[Expr]) -> System:
    """The first output is the cost so far."""
    return campaign.dynamics.system([Symbol(COST), *outputs], {COST: campaign.cost})


class Problem:
    """Outputs are the cost and then each constraint's excess. The grid is accurate for all of `values`."""

    def __init__(self, campaign: Campaign, values: Values, step: float | None = None) -> None:
        campaign.check(values)
        self.campaign, self.edges, self.constraints = campaign, campaign.edges, campaign.constraints
        self.system = campaign_system(campaign, [item.excess for item in self.constraints])
        self.low, self.high = campaign.bounds(values)
        self.limits = [k for k, item in enumerate(self.constraints) if item.is_limit]
        self.targets = [k for k, item in enumerate(self.constraints) if not item.is_limit]
        self.exact = np.array([item.sense == "==" for item in self.constraints], dtype=bool)
        self.scales = np.array([self._bound_size(item.bound, values) for item in self.constraints])
        first = min(float(self.edges[1]) / 2, campaign.horizon / 60)
        self.step = step or choose_step(
            self.system, lambda h: self._error(h, values), first, campaign.horizon
        )
        self.grid = make_grid(self.system, self.edges, self.step)
        self.integrator = Integrator(self.system, self.grid)
        if not self.scales.all():
            # A bound of zero has no size, so the constraint is measured against how far it ranges.
            reach = np.abs(self._trial(values, self.grid)[:, 1:]).max(axis=(0, 2))
            self.scales = np.where(self.scales > 0, self.scales, np.where(reach > 0, reach, 1.0))

    def ranged(self, values: Values) -> Problem:
        """The same problem with the controls' ranges of other draws."""
        other = copy.copy(self)
        other.low, other.high = self.campaign.bounds(values)
        return other

    @property
    def rest(self) -> Array:
        """The policy nearest to doing nothing."""
        return np.clip(0.0, self.low, self.high)

    def _bound_size(self, bound: Expr, values: Values) -> float:
        dynamics = self.campaign.dynamics
        start = {**values, **dynamics.starting_state(values), **dict(zip(dynamics.controls, self.high[:, 0]))}
        times = (
            np.linspace(0, self.campaign.horizon, 9) if names_in(bound) & {"t", *dynamics.steps} else [0.0]
        )
        return float(
            np.nan_to_num(np.median(np.abs(evaluate([dynamics.at(bound, t) for t in times], start))))
        )

    def _trial(self, values: Values, grid: Grid) -> Array:
        """Outputs under the extreme policies, and under doing nothing."""
        draws = count_draws(values)
        policies = np.repeat(np.stack([self.low, self.high, self.rest], axis=2), draws, axis=2)
        return Integrator(self.system, grid).run(take(values, np.tile(np.arange(draws), 3)), policies)

    def _error(self, step: float, values: Values) -> float:
        draws = count_draws(values)
        values = take(values, _extremes(values) if draws > 64 else np.arange(draws))
        grid = make_grid(self.system, self.edges, step)
        coarse, fine = self._trial(values, grid), self._trial(values, grid.halved())
        size = np.maximum(np.abs(fine).max(axis=0), np.append(1e-300, self.scales + 1e-300)[:, None])
        errors = np.abs(coarse - fine).max(axis=0) / size
        # A cost may be undefined under some policies, as a barrier is; the solver keeps away from those.
        undefined = np.isnan(fine[-1, 0]) & np.isfinite(fine[-1, 0]).any()
        errors[0, undefined] = 0
        return float(errors.max()) / ACCURACY

    @cached_property
    def windows(self) -> Array:
        """[window, (first node, last node)]: stretches so short and smooth that a limit has one peak."""
        starts = np.flatnonzero(np.diff(self.grid.since, prepend=-1))
        windows: list[tuple[int, int]] = []
        for first, last in zip(starts, np.append(starts[1:], len(self.grid.times)) - 1):
            cuts = np.linspace(first, last, -(-(last - first) // _WINDOW) + 1).round().astype(int)
            windows += itertools.pairwise(cuts)
        return np.array(windows)

    def is_mixed(self, index: int) -> bool:
        """Does this constraint jump when a control or a parameter does?"""
        return bool(names_in(self.system.outputs[1 + index]) & {*self.system.controls, *self.system.steps})

    def dose_controls(self) -> list[int]:
        dynamics = self.campaign.dynamics
        rate = dynamics.rates.get(dynamics.model.roles.get("doses", ""), sympy.S.Zero)
        return [k for k, name in enumerate(dynamics.controls) if name in names_in(rate)]


def _extremes(values: Values) -> Array:
    """Some draws, with those in which any parameter is at its least or greatest."""
    varying = [np.asarray(value) for value in values.values() if np.ndim(value)]
    return np.unique([*range(16), *(pick(value) for value in varying for pick in (np.argmin, np.argmax))])
