"""The reproduction number of any model, from its next-generation matrix.

The method is that of van den Driessche and Watmough (Mathematical Biosciences 180, 2002).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from vaxplan.arrays import Array, Values, count_draws, take
from vaxplan.model.expressions import names_in
from vaxplan.model.model import Model
from vaxplan.model.tape import Tape


@dataclass(frozen=True)
class Reproduction:
    total: Array
    parts: dict[str, Array]
    """The infections caused from each infected compartment. They add up to the total."""
    at_equilibrium: bool
    """False if the population never settles, and the number is that of its starting size."""


class NextGeneration:
    """`rates` gives each flow's rate in terms of compartments, counters and parameters alone."""

    def __init__(self, model: Model, rates: Mapping[str, Expr]) -> None:
        self.model, self.infected = model, list(model.infected)
        if not self.infected:
            raise (model.place / "infected").error("R0 needs the list of infected compartments. Add it.")
        self.healthy = [name for name in model.compartments if name not in self.infected]
        new: dict[str | None, list[Expr]] = {name: [] for name in [*model.compartments, None]}
        other: dict[str | None, list[Expr]] = {name: [] for name in new}
        self.susceptible = set()
        for flow in model.flows:
            rate = rates[flow.name]
            enters = flow.target in self.infected and flow.source not in self.infected
            infects = enters and bool(names_in(flow.rate) & set(self.infected))
            (new if infects else other)[flow.target].append(rate)
            other[flow.source].append(-rate)
            if infects and flow.source:
                self.susceptible.add(flow.source)

        def tape(terms: Mapping[str | None, list[Expr]], names: list[str]) -> Tape:
            return Tape([sympy.Add(*terms[name]) for name in names], model.rates)

        self._new, self._moves = tape(new, self.infected), tape(other, self.infected)
        self._drift = tape(other, self.healthy)

    def __call__(self, values: Values, start: Mapping[str, Array]) -> Reproduction:
        values = {**values, **{f"start {name}": people for name, people in start.items()}}
        draws = count_draws(values)
        # Jacobians take draws * compartments**2 numbers at every node of the tape.
        size = max(1, 200_000 // len(self.model.compartments) ** 2)
        with np.errstate(all="ignore"):
            chunks = [
                self._chunk(take(values, np.arange(k, min(k + size, draws)))) for k in range(0, draws, size)
            ]
        parts = np.concatenate([parts for parts, _ in chunks])
        return Reproduction(parts.sum(axis=1), dict(zip(self.infected, parts.T)), all(ok for _, ok in chunks))

    def _chunk(self, values: Values) -> tuple[Array, bool]:
        draws = count_draws(values)
        state, settled = self._disease_free(values, draws)
        _, new = _linearise(self._new.bind(values), state, self.infected, draws)
        _, moves = _linearise(self._moves.bind(values), state, self.infected, draws)
        usable = np.isfinite(new + moves).all(axis=(1, 2))
        usable[usable] = np.linalg.cond(moves[usable]) < 1e14
        parts = np.full((draws, len(self.infected)), np.nan)
        stay = np.linalg.inv(-moves[usable])
        sizes, mixes = np.linalg.eig(new[usable] @ stay)
        leading = np.abs(np.take_along_axis(mixes, sizes.real.argmax(axis=1)[:, None, None], axis=2))
        time_spent = (stay @ (leading / leading.sum(axis=1, keepdims=True)))[:, :, 0]
        parts[usable] = new[usable].sum(axis=1) * time_spent
        return parts, settled

    def _upstream(self, name: str) -> list[str]:
        """The nearest susceptible compartments from which people reach this one."""
        seen = frontier = {name}
        while frontier and not frontier & self.susceptible:
            frontier = {f.source for f in self.model.flows if f.target in frontier and f.source} - seen
            seen = seen | frontier
        return sorted(frontier & self.susceptible)

    def _disease_free(self, values: Values, draws: int) -> tuple[dict[str, Array], bool]:
        """Everyone is put back among the susceptible, and the population then settles without the disease."""
        start = {name: np.broadcast_to(values[f"start {name}"], draws) for name in self.model.compartments}
        state = {name: np.zeros(draws) for name in self.model.rates}
        for name in self.model.compartments:
            origins = self._upstream(name) or ([name] if name in self.healthy else [])
            weights = np.array([start[origin] + 1e-300 for origin in origins])
            for origin, weight in zip(origins, weights):
                state[origin] += start[name] * (weight / weights.sum(axis=0))
        if not self.healthy:
            return state, True

        drift = self._drift.bind(values)
        first = people = np.array([state[name] for name in self.healthy]).T
        total = first.sum(axis=1)
        # Implicit Euler with ever longer steps reaches the equilibrium and keeps whatever is conserved.
        for step in [*np.geomspace(1e-2, 1e8, 11), 1e8, 1e8, 1e8]:
            slope, jacobian = _linearise(
                drift, state | dict(zip(self.healthy, people.T)), self.healthy, draws
            )
            matrix = np.eye(len(self.healthy)) / (1.0001 * step) - np.nan_to_num(jacobian)
            change = np.linalg.solve(matrix, slope[:, :, None])[:, :, 0]
            people = people + change
        size = people.sum(axis=1)
        settled = (np.abs(change).sum(axis=1) < 1e-5 * size) & (people.min(axis=1) > -1e-6 * size)
        settled &= sum(people[:, self.healthy.index(name)] for name in self.susceptible) > 1e-12 * total
        if not settled.all():
            # A population that only drains towards immunity has settled too, with nobody left to infect.
            settled |= (np.abs(size - total) < 1e-5 * total) & (np.abs(change).sum(axis=1) < 1e-5 * size)
        people = np.where(settled[:, None], people, first)
        return state | dict(zip(self.healthy, people.T)), bool(settled.all())


def _linearise(
    function: Callable[[Values], list[Array]], state: Mapping[str, Array], names: Sequence[str], draws: int
) -> tuple[Array, Array]:
    """Values [draw, row] and Jacobian [draw, row, name], exact to rounding by the complex step."""
    nudges = 1e-30j * np.eye(len(names))[:, :, None]
    rows = function({**state, **{name: state[name] + nudge for name, nudge in zip(names, nudges)}})
    table = np.array([np.broadcast_to(row, (len(names), draws)) for row in rows]).transpose(2, 0, 1)
    return table[:, :, 0].real, table.imag / 1e-30
