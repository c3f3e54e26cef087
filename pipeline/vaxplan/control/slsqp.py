"""A shooting program as SLSQP sees it: scaled variables, and rows of constraints with their gradients."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from vaxplan.arrays import Array, count_draws, take, thin
from vaxplan.control.ensemble import Ensemble, Picks, Spans

if TYPE_CHECKING:
    from vaxplan.control.shooting import Program


def stiffness(ensemble: Ensemble, policy: Array) -> Array:
    """How sharply the cost bends along each control value, measured over its range.

    SLSQP starts from a unit Hessian, so rescaling by this saves most of its iterations.
    """
    problem, sample = ensemble.problem, thin(ensemble.values, 6)
    controls, periods = policy.shape
    probed = np.unique(np.linspace(0, periods - 1, min(periods, 8)).round().astype(int))
    span = problem.high - problem.low
    centre = np.clip(policy, problem.low + 0.05 * span, problem.high - 0.05 * span)
    nudges: Array = np.zeros((controls, periods, controls, len(probed)))
    for k in range(controls):
        nudges[k, probed, k, np.arange(len(probed))] = 0.05 * span[k, probed]
    nudges = nudges.reshape(controls, periods, -1)
    trials = centre[:, :, None] + np.concatenate([nudges, -nudges, 0 * nudges[:, :, :1]], axis=2)
    draws = count_draws(sample)
    values = take(sample, np.repeat(np.arange(draws), trials.shape[2]))
    costs = problem.integrator.run(values, np.tile(trials, draws))[-1, 0].reshape(draws, -1).mean(axis=0)
    up, down = costs[:-1].reshape(2, controls, -1)
    bend = np.abs(up + down - 2 * costs[-1]) / 0.05**2
    bend = np.nan_to_num(np.maximum(bend, 0.03 * np.abs(up - down) / 0.1), posinf=0.0)
    bend = np.maximum(bend, 1e-4 * bend.max() or abs(np.nan_to_num(costs[-1])) or 1.0)
    return np.array([np.interp(np.arange(periods), probed, row) for row in bend])


class Pass:
    """One run of SLSQP on a fixed set of spans. With `give`, it minimises a last variable, the room."""

    def __init__(self, program: Program, rows: list[tuple[int, int, int, int]], give: Array | None) -> None:
        self.program, self.ensemble, self.give = program, program.ensemble, give
        self.problem = problem = program.ensemble.problem
        last, first, draw, output = np.array(rows, dtype=int).reshape(-1, 4).T
        self.spans = Spans(draw, output, first, last)
        self.finals = self.ensemble.at_horizon(
            [*([0] if give is None else []), *(1 + k for k in problem.targets)]
        )
        # Rows of the constraint vector: the spans, then the targets.
        self.owner = np.concatenate([output - 1, problem.targets]).astype(int)
        self.slack = np.concatenate(
            [program.slack[output - 1, draw], program.slack[problem.targets].mean(axis=1)]
        )
        self.scale = problem.scales[self.owner]
        exact = problem.exact[self.owner]
        loose = np.zeros(len(exact), dtype=bool) if give is None else give[self.owner] > 0
        self.equal = np.flatnonzero(exact & ~loose)
        # A loosened equality is two inequalities.
        self.under = np.concatenate([np.flatnonzero(~exact | loose), np.flatnonzero(exact & loose)])
        self.signs = np.where(np.arange(len(self.under)) < np.sum(~exact | loose), -1.0, 1.0)
        self.loose = loose[self.under].astype(float)
        self._at = self._slopes_at = b""
        self._history: list[float] = []
        self.picks: Picks | None = None

    def _evaluate(self, x: Array) -> None:
        if (key := x.tobytes()) == self._at:
            return
        self._at, problem = key, self.problem
        self.policy = problem.low + (x[: self.unit.size] * self.unit).reshape(problem.low.shape)
        final = self.ensemble.outputs(self.policy)[-1]
        self.weights = self.program.cost_weights(final[0])
        self.objective = (
            x[-1] * self.room_unit if self.give is not None else self.weights @ final[0] / self.size
        )
        peaks, self.picks = (
            self.ensemble.greatest(self.policy, self.spans) if len(self.spans.draw) else (np.empty(0), None)
        )
        means = final[1:][problem.targets].sum(axis=1) / self.ensemble.draws
        self.excess = np.concatenate([peaks, means]) / self.scale - self.slack
        if not np.isfinite(self.objective + self.excess.sum()):
            self.objective, self.excess = 1e6, np.nan_to_num(self.excess, nan=1e3, posinf=1e3, neginf=-1e3)

    def _differentiate(self, x: Array) -> None:
        self._evaluate(x)
        if self._slopes_at == self._at:
            return
        self._slopes_at, draws, count = self._at, self.ensemble.draws, len(self.spans.draw)
        picks = (
            self.finals if self.picks is None else Picks(*map(np.concatenate, zip(self.picks, self.finals)))
        )
        slopes = (
            self.ensemble.gradients(self.policy, picks) * self.unit
            if len(picks.draw)
            else np.empty((0, self.unit.size))
        )
        finals = slopes[count:].reshape(-1, draws, self.unit.size)
        if self.give is None:
            self.gradient, finals = self.weights @ finals[0] / self.size, finals[1:]
        else:
            self.gradient = np.append(np.zeros(self.unit.size), self.room_unit)
        self.jacobian = np.concatenate([slopes[:count], finals.sum(axis=1) / draws]) / self.scale[:, None]
        if self.give is not None:
            self.jacobian = np.column_stack([self.jacobian, np.zeros(len(self.jacobian))])

    def _objective(self, x: Array) -> float:
        self._evaluate(x)
        return self.objective

    def _gradient(self, x: Array) -> Array:
        self._differentiate(x)
        return self.gradient

    def _equalities(self, x: Array) -> Array:
        self._evaluate(x)
        return self.excess[self.equal]

    def _equality_slopes(self, x: Array) -> Array:
        self._differentiate(x)
        return self.jacobian[self.equal]

    def _inequalities(self, x: Array) -> Array:
        self._evaluate(x)
        return self.signs * self.excess[self.under] + self.loose * (x[-1] * self.room_unit)

    def _inequality_slopes(self, x: Array) -> Array:
        self._differentiate(x)
        slopes = self.signs[:, None] * self.jacobian[self.under]
        slopes[:, -1] += self.loose * self.room_unit
        return slopes

    def _stop_if_stuck(self, x: Array) -> None:
        """SLSQP circles to its iteration limit when the constraints cannot be met."""
        worst = max(np.abs(self._equalities(x)).max(initial=0.0), -self._inequalities(x).min(initial=0.0))
        self._history.append(worst)
        recent, earlier = self._history[-8:], self._history[:-8]
        if earlier and min(recent) > max(1e-3, 0.9 * min(earlier)) and min(earlier) > 1e-3:
            raise StopIteration

    def run(self, policy: Array, room: float, tolerance: float) -> tuple[Array, float, bool, Array, int]:
        """The policy, the room, SLSQP's verdict, the constraints' prices and the number of iterations."""
        problem, relaxing = self.problem, self.give is not None
        span = (problem.high - problem.low).ravel()
        bend = np.ones(span.size) if relaxing else stiffness(self.ensemble, policy).ravel()
        self.size = abs(self.program.cost(policy)) or bend.max()
        reach = 0.1 * bend if relaxing else np.sqrt(bend / self.size)
        self.unit, self.room_unit = span / reach, 10.0
        x = (policy - problem.low).ravel() / np.where(span > 0, self.unit, 1.0)
        bounds = np.column_stack([0 * reach, reach])
        if relaxing:
            x, bounds = np.append(x, room / self.room_unit), np.vstack([bounds, [0.0, np.inf]])
        kinds = [
            ("eq", self.equal, self._equalities, self._equality_slopes),
            ("ineq", self.under, self._inequalities, self._inequality_slopes),
        ]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            result = minimize(
                self._objective,
                x,
                jac=self._gradient,
                bounds=bounds,
                constraints=[
                    {"type": kind, "fun": fun, "jac": jac} for kind, rows, fun, jac in kinds if len(rows)
                ],
                method="SLSQP",
                callback=self._stop_if_stuck,
                options={"maxiter": 150, "ftol": tolerance},
            )
            self._evaluate(np.clip(np.where(np.isfinite(result.x), result.x, x), *bounds.T))
        owners = self.owner[np.concatenate([self.equal, self.under])]
        signs = np.concatenate([np.ones(len(self.equal)), self.signs])
        prices = np.bincount(
            owners, signs * result.multipliers[: len(owners)] * self.size, len(problem.constraints)
        )
        policy = np.clip(self.policy, problem.low, problem.high)
        return policy, float(self.objective) if relaxing else 0.0, bool(result.success), prices, result.nit
