"""The [campaign] of a study, in symbolic form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import sympy
from sympy import Expr, Symbol

from vaxplan import ceilings
from vaxplan.arrays import Array, Values
from vaxplan.errors import Place, suggest
from vaxplan.integrate.system import Steps
from vaxplan.model.expressions import Delayed, Formula, bind_all, names_in, parse, parse_comparison
from vaxplan.model.priors import Prior, is_distribution, parse_prior
from vaxplan.model.tape import evaluate
from vaxplan.study.dynamics import Dynamics
from vaxplan.study.parameters import Calendar
from vaxplan.study.schema import CampaignSpec

if TYPE_CHECKING:
    from vaxplan.study.study import Study


@dataclass(frozen=True)
class Constraint:
    """`value sense bound`: at all times for a limit, at the horizon for a target."""

    name: str
    text: str
    is_limit: bool
    value: Expr
    sense: str
    bound: Expr

    @property
    def sign(self) -> int:
        return -1 if self.sense == ">=" else 1

    @property
    def excess(self) -> Expr:
        return self.sign * (self.value - self.bound)

    @property
    def label(self) -> str:
        return f'{"limit" if self.is_limit else "target"} "{self.name}" ({self.text})'


@dataclass(frozen=True)
class Campaign:
    place: Place
    dynamics: Dynamics
    edges: Array
    cost: Expr
    ranges: dict[str, tuple[Expr, Expr]]
    constraints: tuple[Constraint, ...]
    uncertain: dict[str, Prior]
    offset: float | None
    """When it begins, on the study's clock, if it starts from the study's own state."""

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def bounds(self, values: Values) -> tuple[Array, Array]:
        """The least and most of each control, as [control, period], that suit all of these draws."""
        steps = self.dynamics.steps
        # Bounds that move in time are read at both ends of each period.
        times = np.stack([self.edges[:-1], self.edges[1:] - 1e-8])
        moving = {"t": times[..., None]}
        for name in names_in(*(end for ends in self.ranges.values() for end in ends)) & steps.keys():
            levels = evaluate(steps[name].levels, values)
            moving[name] = levels.reshape(len(levels), -1)[steps[name].index(times)]
        found = []
        for name, ends in self.ranges.items():
            low, high, _ = evaluate([*ends, Symbol("t")], {**values, **moving})
            low, high = low.max(axis=(0, 2)), high.min(axis=(0, 2))
            if not np.all(np.isfinite(low + high) & (low <= high)):
                raise (self.place / "controls" / name).error(
                    f"min ({low.max():g}) must be a number no greater than max ({high.min():g}). "
                    "Correct them."
                )
            found.append((low, high))
        return np.array([low for low, _ in found]), np.array([high for _, high in found])

    def check(self, values: Values) -> None:
        needed = names_in(*(self.dynamics.at(end, 0) for ends in self.ranges.values() for end in ends))
        idle = dict.fromkeys(self.ranges, np.nan)
        self.dynamics.check(values, self.place / "initial", idle)
        if not any(np.isnan(values[name]).any() for name in needed | self._stepped_names()):
            for ends in self.bounds(values):
                self.dynamics.check(values, self.place / "initial", dict(zip(self.ranges, ends[:, 0])))

    def _stepped_names(self) -> set[str]:
        return names_in(*(level for steps in self.dynamics.steps.values() for level in steps.levels))


def start_symbol(compartment: str) -> str:
    return f"start.{compartment}"


def build_campaign(study: Study, spec: CampaignSpec, vaccinate: bool = True) -> Campaign:
    """With `vaccinate` false, the parameter in the role of vaccination rate is zero."""
    place, model = study.place / "campaign", study.model
    horizon = study.parameters.values["horizon"]
    period = study.parameters.constant(parse(spec.period, place / "period"))
    if not period > 0:
        raise (place / "period").error(f"must be above 0, not {period:g}.")
    ceilings.check(horizon / period, ceilings.PERIODS, "periods", place / "period", "Lengthen the period.")
    edges = np.append(np.arange(max(math.ceil(horizon / period - 1e-6), 1)) * period, horizon)
    if not spec.controls:
        raise (place / "controls").error(
            f"name at least one control with its range, such as u = {{ min = 0, max = 0.1 }}. "
            f"{suggest('', model.controls)}"
        )
    for name in spec.controls:
        if name not in model.controls:
            raise (place / "controls").error(f'unknown control "{name}". {suggest(name, model.controls)}')

    offset, calendar, steps = _timing(study, spec, place)
    fixed = dict(study.dynamics.fixed)
    uncertain: dict[str, Prior] = {}
    parameters = _parameters(study, spec, place / "parameters", fixed, uncertain, vaccinate)
    controls = tuple(name for name in model.controls if name in spec.controls)
    dynamics = Dynamics(study.place, model, calendar, parameters, steps, fixed, {}, controls)
    if spec.initial is not None:
        initial = dynamics.read_initial(spec.initial, place / "initial")
    elif offset is None:
        initial = study.dynamics.initial
    elif any(rate.has(Delayed) for rate in study.dynamics.rates.values()) and study.state_system.delays:
        raise place.error(
            "a model with delayed() cannot carry its history from the data into a campaign. "
            "Give campaign.initial."
        )
    else:
        initial = {name: Symbol(start_symbol(name)) for name in model.compartments}
    dynamics = replace(dynamics, initial=initial)

    ranges = {}
    for name in controls:
        ends = spec.controls[name]
        here = place / "controls" / name
        ranges[name] = (
            parse(ends.min, here / "min").bind(parameters),
            parse(ends.max, here / "max").bind(parameters),
        )
    if shared := spec.limits.keys() & spec.targets.keys():
        raise (place / "targets").error(f'"{shared.pop()}" is also the name of a limit. Rename one.')
    constraints = [
        _constraint(name, text, kind == "limits", dynamics, place / kind / name)
        for kind in ("limits", "targets")
        for name, text in getattr(spec, kind).items()
    ]
    cost = dynamics.read(spec.cost, place / "cost")
    return Campaign(place, dynamics, edges, cost, ranges, tuple(constraints), uncertain, offset)


def _timing(
    study: Study, spec: CampaignSpec, place: Place
) -> tuple[float | None, Calendar, dict[str, Steps]]:
    calendar, steps = study.dynamics.calendar, study.parameters.steps
    if spec.initial is None and not study.dynamics.initial:
        raise place.error("there is no starting state. Add [initial] or campaign.initial.")
    if spec.start is not None and calendar.start is not None:
        since = calendar.time(spec.start, place / "start")
        if since < 0:
            raise (place / "start").error(f"it is before the study starts. Use {calendar.start} or later.")
    elif spec.initial is None or study.span is None:
        since = study.span or 0.0
    else:
        # A campaign with its own state and no date keeps each parameter as the data left it.
        held = {name: Steps((), (item.at(study.span),)) for name, item in steps.items()}
        return None, replace(calendar, start=None), held
    offset = since if spec.initial is None and since > 0 else None
    moved = replace(calendar, start=spec.start or calendar.date(since))
    return offset, moved, {name: item.since(since) for name, item in steps.items()}


def _parameters(
    study: Study,
    spec: CampaignSpec,
    place: Place,
    fixed: dict[str, float],
    uncertain: dict[str, Prior],
    vaccinate: bool,
) -> dict[str, Expr]:
    """Right-hand sides see the calibrated values, and the campaign's own value of any scenario setting."""
    known = study.parameters
    before = known.scope()
    formulas: dict[str, Formula] = {}
    for name, source in spec.parameters.items():
        own = f"campaign.{name}"
        formula = Formula(str(source), place / name, Symbol(own), ())
        if is_distribution(source):
            uncertain[own] = parse_prior(str(source), place / name, known.constant)
        elif (parsed := parse(source, place / name)).names:
            formula = parsed
        else:
            fixed[own] = float(parsed.expr)
        if name in formula.names and name in before:
            earlier = formula.expr.xreplace({Symbol(name): Symbol(f"{name} before")})
            names = tuple(f"{name} before" if used == name else used for used in formula.names)
            formula = replace(formula, expr=earlier, names=names)
        formulas[name] = formula

    earlier_values = {f"{name} before": before[name] for name in formulas if name in before}
    calibrated = {*study.model.parameters, *known.priors}
    settings = bind_all({k: f for k, f in formulas.items() if k not in calibrated}, before | earlier_values)
    seen = known.scope(settings) | {name: before[name] for name in calibrated} | earlier_values
    replaced = settings | {name: f.bind(seen) for name, f in formulas.items() if name in calibrated}
    rate = study.model.roles.get("vaccination_rate")
    if not vaccinate and rate in study.model.parameters:
        replaced[rate] = sympy.S.Zero
    return known.scope(replaced)


def _constraint(name: str, text: str, is_limit: bool, dynamics: Dynamics, place: Place) -> Constraint:
    left, sense, right = parse_comparison(text, place)
    if is_limit and sense == "==":
        raise place.error(f'a limit holds at all times, so "{text}" needs <= or >=. Use a target for ==.')
    value, bound = left.bind(dynamics.scope), right.bind(dynamics.scope)
    moving = {*dynamics.model.rates, *dynamics.controls}
    if not names_in(value) & moving:
        value, bound, sense = bound, value, {"<=": ">=", ">=": "<=", "==": "=="}[sense]
    if not names_in(value) & moving:
        raise place.error(
            f'"{text}" involves no compartment, counter or control, so no policy can affect it.'
        )
    return Constraint(name, text, is_limit, value, sense, bound)
