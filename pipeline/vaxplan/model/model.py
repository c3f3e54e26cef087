"""The model file: its schema, its checks and the symbolic form that everything else is derived from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import sympy
from pydantic import Field
from sympy import Expr, Symbol

from vaxplan import ceilings
from vaxplan.errors import Place, suggest
from vaxplan.files import Document, Quantity, Table, validate
from vaxplan.model.expressions import HORIZON, TIME, Formula, bind_all, check_name, parse, parse_all

DAYS_PER_UNIT = {"day": 1.0, "week": 7.0, "year": 365.25}


class FlowSpec(Table):
    source: str | None = Field(None, alias="from")
    to: str | None = None
    rate: Quantity


class RolesSpec(Table):
    cases: str | None = None
    deaths: str | None = None
    doses: str | None = None
    vaccination_rate: str | None = None
    efficacy: str | None = None
    waning: str | None = None


class ModelSpec(Table):
    format: int
    time_unit: Literal["day", "week", "year"] = "day"
    compartments: list[str] = Field(min_length=1)
    infected: list[str] = []
    controls: list[str] = []
    parameters: dict[str, Quantity] = {}
    definitions: dict[str, Quantity] = {}
    flows: dict[str, FlowSpec] = Field(min_length=1)
    counters: dict[str, Quantity] = {}
    roles: RolesSpec = RolesSpec()


@dataclass(frozen=True)
class Flow:
    name: str
    source: str | None
    target: str | None
    rate: Expr
    formula: Formula


@dataclass(frozen=True)
class Model:
    place: Place
    time_unit: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: dict[str, Formula]
    flows: tuple[Flow, ...]
    rates: dict[str, Expr]
    """The time derivative of each compartment, then of each counter."""
    scope: dict[str, Expr]
    """What each name means, in terms of states, controls, parameters and time."""
    roles: dict[str, str]
    mentioned: frozenset[str]

    @property
    def counters(self) -> tuple[str, ...]:
        return tuple(self.rates)[len(self.compartments) :]

    @property
    def days_per_unit(self) -> float:
        return DAYS_PER_UNIT[self.time_unit]


def build_model(document: Document, place: Place, study_parameters: Iterable[str] = ()) -> Model:
    spec = validate(ModelSpec, document, place)
    fix = "Merge some groups."
    ceilings.check(len(spec.compartments), ceilings.COMPARTMENTS, "compartments", place / "compartments", fix)
    _check_names(spec, place)

    rates = {name: parse(flow.rate, place / "flows" / name) for name, flow in spec.flows.items()}
    named = parse_all(spec.definitions, place / "definitions") | rates
    plain = [*spec.compartments, *spec.counters, *spec.controls, *spec.parameters]
    scope = {name: Symbol(name) for name in plain} | {"t": TIME, "horizon": HORIZON}
    scope |= bind_all(named, {name: Symbol(name) for name in study_parameters} | scope)
    counters = parse_all(spec.counters, place / "counters")
    parameters = parse_all(spec.parameters, place / "parameters")

    flows = tuple(Flow(name, f.source, f.to, scope[name], rates[name]) for name, f in spec.flows.items())
    terms: dict[str | None, list[Expr]] = {name: [] for name in [*spec.compartments, None]}
    for flow in flows:
        terms[flow.source].append(-flow.rate)
        terms[flow.target].append(flow.rate)
    derivatives = {name: sympy.Add(*terms[name]) for name in spec.compartments}
    outer = {name: Symbol(name) for name in study_parameters} | scope
    derivatives |= {name: formula.bind(outer) for name, formula in counters.items()}

    formulas = [*named.values(), *counters.values(), *parameters.values()]
    return Model(
        place=place,
        time_unit=spec.time_unit,
        compartments=tuple(spec.compartments),
        infected=tuple(spec.infected),
        controls=tuple(spec.controls),
        parameters=parameters,
        flows=flows,
        rates=derivatives,
        scope=scope,
        roles=_roles(spec, derivatives, place / "roles"),
        mentioned=frozenset(name for formula in formulas for name in formula.names),
    )


def _check_names(spec: ModelSpec, place: Place) -> None:
    seen: dict[str, str] = {}
    for section in ("compartments", "controls", "parameters", "definitions", "flows", "counters"):
        for name in getattr(spec, section):
            check_name(name, place / section)
            if name in seen:
                raise (place / section).error(f'"{name}" is already used in {seen[name]}. Rename one.')
            seen[name] = section
    if taken := {"start", "end"} & set(spec.controls):
        raise (place / "controls").error(f'"{taken.pop()}" is a column of policy.csv. Choose another name.')

    ends = [(name, place / "infected") for name in spec.infected]
    for name, flow in spec.flows.items():
        here = place / "flows" / name
        if flow.source == flow.to:
            raise here.error('a flow needs a "from", a "to", or two different compartments for them.')
        ends += [(end, here) for end in (flow.source, flow.to) if end is not None]
    for name, here in ends:
        if name not in spec.compartments:
            raise here.error(f'unknown compartment "{name}". {suggest(name, spec.compartments)}')
    if len(set(spec.infected)) < len(spec.infected):
        raise (place / "infected").error("a compartment is listed twice. Keep one.")


def _roles(spec: ModelSpec, rates: dict[str, Expr], place: Place) -> dict[str, str]:
    """A name that equals its role needs no entry under [roles]."""
    roles = {}
    for role, name in spec.roles:
        known = list(rates) if role in ("cases", "deaths", "doses") else [*spec.parameters, *spec.controls]
        if name is not None and name not in known:
            raise (place / role).error(f'unknown name "{name}". {suggest(name, known)}')
        if (name or role) in known:
            roles[role] = name or role
    return roles
