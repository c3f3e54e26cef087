"""`simulate`: the course of the epidemic with the controls at zero."""

from __future__ import annotations

import datetime as dt

import numpy as np
from sympy import Symbol

from vaxplan.integrate.integrator import solve_at
from vaxplan.reporting.result import Result
from vaxplan.stages.calibrate import Calibration
from vaxplan.stages.job import output_times, state_column, time_columns
from vaxplan.stages.store import write_csv
from vaxplan.wording import number


def simulate(fit: Calibration) -> Result:
    job, study = fit.job, fit.study
    key = fit.key("simulate", "campaign")
    if job.folder.is_current("simulate", key):
        return job.finish("simulate")

    place, dynamics, values = (
        study.place / "simulate" / "until",
        study.dynamics,
        {**study.dynamics.fixed, **fit.medians},
    )
    if not dynamics.initial:
        if study.spec.campaign is None:
            raise study.place.error("there is no starting state. Add [initial].")
        dynamics, values = study.campaign.dynamics, study.campaign_values(fit.medians)
    until = study.spec.simulate.until
    end = study.span or values.get("horizon")
    if until is not None:
        end = dynamics.calendar.time(until + dt.timedelta(1) if isinstance(until, dt.date) else until, place)
    if end is None or not 0 < end * study.model.days_per_unit < 400_000:
        raise place.error("give the date or time, after the start and within 1,000 years, at which to stop.")

    names, times = list(study.model.rates), output_times(end, study.model.days_per_unit)
    paths = dict(
        zip(names, solve_at(dynamics.system([Symbol(name) for name in names]), values, times)[:, :, 0].T)
    )
    people = {name: paths[name] for name in study.model.compartments}
    size = max(np.abs(path).max() for path in people.values())
    for name, path in people.items():
        if path.min() < -1e-6 * size:
            raise study.model.place.error(
                f'"{name}" falls below zero at t = {number(times[np.argmax(path < -1e-6 * size)])}. '
                "A flow out of a compartment must stop as it empties: check its rates."
            )
    with job.folder.writing("simulate", key) as scratch:
        write_csv(
            scratch / "simulation.csv",
            time_columns(times, dynamics.calendar) | {state_column(n): p for n, p in paths.items()},
        )
        table = [
            {"state": name, "start": p[0], "peak": p.max(), "peak at t": times[p.argmax()], "end": p[-1]}
            for name, p in paths.items()
        ]
        finding = (
            f"Simulated {number(end)} {study.model.time_unit}s with the controls at "
            f"zero{', at the posterior medians' if fit.medians else ''}."
        )
        groups = {
            "start": dynamics.calendar.start,
            "infected": study.model.infected,
            "compartments": study.model.compartments,
            "counters": study.model.counters,
        }
        job.save(scratch, "simulate", {"table": table, "findings": [finding], **groups})
    return job.finish("simulate")
