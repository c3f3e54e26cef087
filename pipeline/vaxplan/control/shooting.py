"""The shooting solver: SLSQP on the control values alone, for one draw or for many at once.

Limits hold in each draw, and targets on average. Only the peaks that come near a limit are given to
SLSQP; the rest are checked afterwards and added if they turn out to matter.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from vaxplan.arrays import Array, count_draws, take, thin
from vaxplan.control.ensemble import Ensemble, Picks, Spans

FEASIBLE = 2e-6
"""The largest excess, in units of a constraint's scale, that counts as none."""


@dataclass(frozen=True)
class Attempt:
    policy: Array
    cost: float
    violation: float
    converged: bool
    prices: Array
    """The change in cost for each unit of slack given to each constraint."""

    @property
    def status(self) -> str:
        return "failed" if not self.converged else "optimal" if self.violation <= FEASIBLE else "infeasible"


@dataclass(frozen=True)
class Program:
    ensemble: Ensemble
    slack: Array
    """[constraint, draw]: the excess that is allowed. A draw with infinite slack is exempt."""
    tail: float = 1.0
    """The objective is the mean cost of this share of the draws, the costliest."""

    @classmethod
    def of(cls, ensemble: Ensemble, tail: float = 1.0) -> Program:
        return cls(ensemble, np.zeros((len(ensemble.problem.constraints), ensemble.draws)), tail)

    def cost_weights(self, costs: Array) -> Array:
        count = self.tail * len(costs)
        if self.tail == 1:
            return np.full(len(costs), 1 / count)
        weights = np.empty(len(costs))
        weights[np.argsort(-costs)] = np.clip(count - np.arange(len(costs)), 0, 1) / count
        return weights

    def cost(self, policy: Array) -> float:
        costs = self.ensemble.outputs(policy)[-1, 0]
        return float(self.cost_weights(costs) @ costs)

    def violations(self, policy: Array) -> Array:
        return self.worst(self.ensemble.excess(policy))

    def worst(self, excess: Array) -> Array:
        """Each constraint's violation, from its excess in every draw."""
        problem, excess = self.ensemble.problem, excess - self.slack
        worst = excess.max(axis=1)
        for k in problem.targets:
            worst[k] = abs(excess[k].mean()) if problem.constraints[k].sense == "==" else excess[k].mean()
        return np.where(np.isnan(worst), np.inf, worst)

    def starts(self) -> list[Array]:
        problem = self.ensemble.problem
        middle = (problem.low + problem.high) / 2
        early = np.where(problem.edges[:-1] < problem.edges[-1] / 3, problem.high, problem.rest)
        return [middle, problem.rest, problem.high, problem.low, early]

    def solve(self, starts: Sequence[Array] = (), tolerance: float = 1e-9, thorough: bool = False) -> Attempt:
        """The optimum from the first start that gives one, or with `thorough` the best from all.

        Failing that, the policy that comes nearest to meeting the constraints.
        """
        found: list[Attempt] = []
        nearest: list[Attempt] = []
        for start in [*starts, *self.starts()]:
            if not np.isfinite(self.cost(start)):
                continue
            # Once a start has proved infeasible, the others need only try to prove it wrong.
            attempt = None if nearest else self.descend(start, tolerance)
            if attempt is None or attempt.status != "optimal":
                closest = self.relax(start)
                if closest.violation > FEASIBLE:
                    nearest.append(closest)
                    agreeing = [
                        x
                        for x in nearest
                        if x.converged and x.violation <= 1.001 * min(y.violation for y in nearest)
                    ]
                    if len(agreeing) >= 2 and not thorough:
                        break
                    continue
                nearest.clear()
                attempt = self.descend(closest.policy, tolerance)
            found.append(attempt)
            if attempt.status == "optimal" and not thorough:
                break
        if optima := [attempt for attempt in found if attempt.status == "optimal"]:
            return min(optima, key=lambda attempt: attempt.cost)
        if found or not nearest:
            policy = found[0].policy if found else self.starts()[0]
            return Attempt(policy, self.cost(policy), np.inf, False, np.zeros(len(self.slack)))
        least = min(attempt.violation for attempt in nearest)
        return min(nearest, key=lambda x: (not (x.converged and x.violation <= 1.001 * least), x.violation))

    def descend(self, start: Array, tolerance: float = 1e-9) -> Attempt:
        """Minimise the cost from one start."""
        return self._passes(start, None, tolerance)

    def relax(self, start: Array, loose: Sequence[int] | None = None) -> Attempt:
        """Minimise the largest excess of the `loose` constraints (all by default), keeping the others."""
        give = np.zeros(len(self.slack))
        give[slice(None) if loose is None else list(loose)] = 1
        return self._passes(start, give, 1e-9)

    def _passes(self, policy: Array, give: Array | None, tolerance: float) -> Attempt:
        problem = self.ensemble.problem
        policy = np.clip(policy, problem.low, problem.high)
        rows: set[tuple[int, int, int, int]] = set()
        previous, failures, converged, prices = np.inf, 0, False, np.zeros(len(self.slack))
        violations = self.violations(policy)
        room = 0.0 if give is None else max(violations[give > 0].max(initial=0.0), 0.0)
        for _ in range(40):
            if not np.isfinite(room):
                break
            known = len(rows)
            rows |= self._near(policy, room * (0 if give is None else give))
            policy, room, success, prices, steps = _Pass(self, sorted(rows), give).run(
                policy, room, tolerance
            )
            violations = self.violations(policy)
            met = (violations - room * (0 if give is None else give)).max(initial=0.0) <= FEASIBLE
            level = self.cost(policy) if give is None else room
            # SLSQP can stop early on a poor Hessian, or fail at the optimum; a fresh start tells which.
            settled = abs(level - previous) <= 30 * tolerance * max(abs(level), 1e-300 if give is None else 1)
            if met and (settled or (success and (steps <= 3 or (give is not None and room <= 0)))):
                converged = True
                break
            previous = level if met else np.inf
            failures += not success and (not met or len(rows) == known)
            if failures >= (1 if give is None and not met else 5):
                break
            if give is not None:
                room = max(violations[give > 0].max(initial=0.0), 0.0)
        return Attempt(policy, self.cost(policy), float(violations.max(initial=0.0)), converged, prices)

    def _near(self, policy: Array, allowed: Any) -> set[tuple[int, int, int, int]]:
        """The spans in which a limit is nearly reached, in the draws that come nearest."""
        problem, table = self.ensemble.problem, self.ensemble.outputs(policy)
        first, last = problem.windows.T
        rows: set[tuple[int, int, int, int]] = set()
        for k in problem.limits:
            path, room = table[:, 1 + k], np.broadcast_to(allowed, len(self.slack))[k]
            peaks = np.maximum(np.maximum.reduceat(path, first), path[last])
            kinds = [(peaks, first, last), (path[last], last, last)]
            kinds += [(path[first], first, first)] if problem.is_mixed(k) else []
            for heights, begin, end in kinds:
                heights = heights / problem.scales[k] - self.slack[k]
                worst = heights.argmax(axis=1)
                for window in np.flatnonzero(heights.max(axis=1) - room > -0.15 * (1 + room)):
                    rows.add((int(end[window]), int(begin[window]), int(worst[window]), 1 + k))
        return rows

    @cached_property
    def _sample(self) -> dict[str, Any]:
        return thin(self.ensemble.values, 6)

    def stiffness(self, policy: Array) -> Array:
        """How sharply the cost bends along each control value, over its range and relative to the cost.

        SLSQP starts from a unit Hessian, so rescaling by this saves most of its iterations.
        """
        problem = self.ensemble.problem
        controls, periods = policy.shape
        probed = np.unique(np.linspace(0, periods - 1, min(periods, 8)).round().astype(int))
        span = problem.high - problem.low
        centre = np.clip(policy, problem.low + 0.05 * span, problem.high - 0.05 * span)
        nudges: Array = np.zeros((controls, periods, controls, len(probed)))
        for k in range(controls):
            nudges[k, probed, k, np.arange(len(probed))] = 0.05 * span[k, probed]
        nudges = nudges.reshape(controls, periods, -1)
        trials = centre[:, :, None] + np.concatenate([nudges, -nudges, 0 * nudges[:, :, :1]], axis=2)
        draws = count_draws(self._sample)
        values = take(self._sample, np.repeat(np.arange(draws), trials.shape[2]))
        costs = problem.integrator.run(values, np.tile(trials, draws))[-1, 0].reshape(draws, -1).mean(axis=0)
        up, down = (costs[:-1] / (abs(costs[-1]) + 1e-300)).reshape(2, controls, -1)
        bend = np.abs(up + down - 2 * np.sign(costs[-1])) / 0.05**2
        bend = np.nan_to_num(np.maximum(bend, 0.03 * np.abs(up - down) / 0.1), posinf=0.0)
        bend = np.maximum(bend, 1e-4 * bend.max()) if bend.any() else bend + 1.0
        return np.array([np.interp(np.arange(periods), probed, row) for row in bend])


class _Pass:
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
        exact = np.array([problem.constraints[k].sense == "==" for k in self.owner], dtype=bool)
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
        reach = np.full(span.size, 0.1) if relaxing else np.sqrt(self.program.stiffness(policy)).ravel()
        self.unit, self.room_unit = span / reach, 10.0
        self.size = abs(self.program.cost(policy)) or 1.0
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
