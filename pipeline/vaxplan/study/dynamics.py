"""A model with its parameters and starting state filled in: before a campaign, or during one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from vaxplan.arrays import Array, Values
from vaxplan.errors import Place, suggest
from vaxplan.integrate.system import Steps, System, assemble
from vaxplan.model.expressions import TIME, Delayed, Scope, bind_all, names_in, parse, parse_all
from vaxplan.model.model import Model
from vaxplan.model.reproduction import NextGeneration, Reproduction
from vaxplan.model.tape import evaluate
from vaxplan.study.parameters import Calendar


@dataclass(frozen=True)
class Dynamics:
    place: Place
    model: Model
    calendar: Calendar
    parameters: Scope
    steps: dict[str, Steps]
    fixed: dict[str, float]
    initial: dict[str, Expr]
    controls: tuple[str, ...] = ()
    """The controls in use. The others are zero."""

    @cached_property
    def scope(self) -> dict[str, Expr]:
        idle = {name: sympy.S.Zero for name in self.model.controls if name not in self.controls}
        meanings = {Symbol(name): expr for name, expr in {**self.parameters, **idle}.items()}
        return {**self.parameters} | {
            name: expr.xreplace(meanings) for name, expr in self.model.scope.items()
        }

    @cached_property
    def rates(self) -> dict[str, Expr]:
        meanings = {Symbol(name): self.scope[name] for name in [*self.parameters, *self.model.controls]}
        return {name: rate.xreplace(meanings) for name, rate in self.model.rates.items()}

    def read(self, source: str | float, place: Place) -> Expr:
        return parse(source, place).bind(self.scope)

    def at(self, expr: Expr, time: float) -> Expr:
        """The expression at one moment, as if the state had been the same before it."""
        now = {Symbol(name): steps.at(time) for name, steps in self.steps.items()}
        return expr.replace(Delayed, lambda inner, _: inner).xreplace(now | {TIME: sympy.Float(time)})

    def read_initial(self, table: Mapping[str, str | float], place: Place) -> dict[str, Expr]:
        for name in table:
            if name not in self.model.compartments:
                raise place.error(f'unknown compartment "{name}". {suggest(name, self.model.compartments)}')
        empty = {name: sympy.S.Zero for name in self.model.compartments if name not in table}
        bound = bind_all(parse_all(table, place), {**self.parameters, **empty})
        return {name: self.at(expr, 0) for name, expr in bound.items()}

    def system(
        self,
        outputs: Sequence[Expr],
        rates: Mapping[str, Expr] | None = None,
        initial: Mapping[str, Expr] | None = None,
    ) -> System:
        """`rates` and `initial` add states to the model's."""
        everything = self.rates | dict(rates or {})
        start = self.initial | dict(initial or {})
        if "horizon" not in self.fixed and "horizon" in names_in(
            *everything.values(), *start.values(), *outputs
        ):
            raise self.place.error(
                '"horizon" is used, but there is no [campaign] to give it a value. Add one.'
            )
        return assemble(self.place, everything, start, outputs, self.steps, self.fixed, self.controls)

    def starting_state(self, values: Values) -> dict[str, Array]:
        exprs = [self.initial.get(name, sympy.S.Zero) for name in self.model.rates]
        return dict(zip(self.model.rates, evaluate(exprs, values)))

    @cached_property
    def _next_generation(self) -> NextGeneration:
        return NextGeneration(self.model, {f.name: self.at(self.scope[f.name], 0) for f in self.model.flows})

    def reproduction(self, values: Values) -> Reproduction:
        """The reproduction number with the parameters as they are at time zero."""
        return self._next_generation(values, self.starting_state(values))

    def check(self, values: Values, where: Place, controls: Values | None = None) -> None:
        """Refuse negative people and negative rates. Values that are not known yet (NaN) pass."""
        values = {"horizon": np.nan, **values, **(controls or {})}
        unknown = {name for name, value in values.items() if np.isnan(value).any()}
        state = self.starting_state(values)
        for name, expr in self.initial.items():
            if not names_in(expr) & unknown and not np.all((state[name] >= 0) & np.isfinite(state[name])):
                raise (where / name).error(f"starts at {np.min(state[name]):g} people. Make it zero or more.")
        if self.initial and not np.any(list(state.values())):
            raise where.error("every compartment starts empty. Give at least one a number of people.")
        # A few people in every compartment reveal the sign of flows that start at zero.
        size = np.max(np.nan_to_num(list(state.values()), nan=1.0)) or 1.0
        probe = {name: np.nan_to_num(people, nan=size) + 1e-6 * size for name, people in state.items()}
        moments = [0.0, *(time for steps in self.steps.values() for time in steps.times)][:50]
        for time in moments:
            exprs = [self.at(self.scope[flow.name], time) for flow in self.model.flows]
            for flow, expr, rate in zip(self.model.flows, exprs, evaluate(exprs, values | probe)):
                if names_in(expr) & unknown or np.all((rate >= -1e-15 * size) & np.isfinite(rate)):
                    continue
                inputs = sorted(names_in(expr) - probe.keys(), key=lambda name: (np.min(values[name]), name))
                shown = ", ".join(
                    f"{n.removeprefix('campaign.')} = {np.min(values[n]):g}" for n in inputs[:6]
                )
                fault = "negative" if np.isfinite(rate).all() else "not a finite number"
                raise self.place.error(
                    f'the rate "{flow.formula.text}" of {flow.formula.place} is {fault}'
                    f"{' with ' + shown if shown else ''}. Rates must be zero or more: correct the value."
                )
