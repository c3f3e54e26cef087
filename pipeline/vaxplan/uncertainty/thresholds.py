"""The reproduction number under vaccination, and what it takes to bring it under one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy
from sympy import Symbol

from vaxplan.arrays import Array, Values, count_draws
from vaxplan.model.expressions import names_in
from vaxplan.model.reproduction import Reproduction
from vaxplan.model.tape import evaluate
from vaxplan.study.dynamics import Dynamics


class Vaccination:
    """Dynamics at time zero, in which the vaccination rate, efficacy and waning can be set at will."""

    def __init__(self, dynamics: Dynamics, values: Values) -> None:
        model = dynamics.model
        self.names: dict[str, str] = {
            role: model.roles[role]
            for role in ("vaccination_rate", "efficacy", "waning")
            if role in model.roles
        }
        dosing = [
            name
            for name in model.controls
            if name in names_in(model.rates.get(model.roles.get("doses", ""), sympy.S.Zero))
        ]
        if "vaccination_rate" not in self.names and len(dosing or model.controls) == 1:
            self.names["vaccination_rate"] = (dosing or list(model.controls))[0]

        self.own: dict[str, Array] = {}
        parameters, controls = dict(dynamics.parameters), []
        self.values = {"horizon": np.nan, **values}
        for role, name in self.names.items():
            if name in model.controls:
                self.own[role], self.names[role] = np.zeros(1), name
                controls.append(name)
            else:
                self.own[role] = np.ravel(evaluate([dynamics.at(parameters[name], 0)], self.values))
                parameters[name], self.names[role] = Symbol(f"chosen {role}"), f"chosen {role}"
        self.dynamics = replace(dynamics, parameters=parameters, controls=tuple(controls))

    def number(self, **settings: Array | float) -> Reproduction:
        """Settings are named by role. Those not given keep the study's values."""
        chosen = {self.names[role]: np.squeeze(settings.get(role, own))[()] for role, own in self.own.items()}
        return self.dynamics.reproduction(self.values | chosen)

    def least(self, role: str, most: float, **settings: Array | float) -> Array:
        """For each draw, the least value in this role that gives R below one; infinite if `most` does not."""
        draws = max(count_draws(self.values), count_draws(settings))
        low, high = np.zeros(draws), np.ones(draws)

        def under(share: Array) -> Array:
            # The fourth power resolves rates that are tiny beside the largest.
            return self.number(**settings, **{role: most * share**4}).total < 1

        already, ever = under(low), under(high)
        for _ in range(28):
            middle = (low + high) / 2
            enough = under(middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(already, 0.0, np.where(ever, most * high**4, np.inf))
