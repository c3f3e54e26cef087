"""`r0`: reproduction numbers, and the vaccination that would bring them under one."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from vaxplan.arrays import Array, Values, thin
from vaxplan.model.reproduction import Reproduction
from vaxplan.reporting.result import Result
from vaxplan.stages.calibrate import Calibration
from vaxplan.stages.store import write_csv
from vaxplan.uncertainty.thresholds import Vaccination
from vaxplan.wording import number, percent

_THRESHOLD_DRAWS = 400


def r0(fit: Calibration) -> Result:
    job, study = fit.job, fit.study
    key = fit.key("campaign")
    if job.folder.is_current("r0", key):
        return job.finish("r0")

    settings: list[tuple[str, Any, Values]] = []
    if study.dynamics.initial:
        settings.append(("", study.dynamics, {**study.dynamics.fixed, **fit.draws}))
    if study.spec.campaign:
        settings.append((" in the campaign", study.campaign.dynamics, fit.campaign_draws()))
    if not settings:
        raise study.place.error("R0 needs a population. Add [initial].")

    numbers: dict[str, Reproduction] = {}
    for label, dynamics, values in settings:
        vaccination = Vaccination(dynamics, values)
        rate = _rate(vaccination, fit, values if label else None)
        unvaccinated = vaccination.number(vaccination_rate=0.0)
        if not any(np.array_equal(unvaccinated.total, other.total) for other in numbers.values()):
            numbers[f"R0{label if numbers else ''}"] = unvaccinated
        if np.any(rate > 0):
            numbers[f"R vaccinated{label}"] = vaccination.number(vaccination_rate=rate)
    if not all(np.isfinite(item.total).all() for item in numbers.values()):
        raise (study.model.place / "infected").error(
            "R0 is not finite. Every infected compartment needs a way out."
        )

    rows = [_row(name, item) for name, item in numbers.items()]
    thinned = thin(values, _THRESHOLD_DRAWS)
    vaccination = Vaccination(dynamics, thinned)
    rate = _rate(vaccination, fit, thinned if label else None)
    record, findings = _thresholds(vaccination, rate, study.model.days_per_unit, study.model.time_unit, label)
    settled = all(item.at_equilibrium for item in numbers.values())
    with job.folder.writing("r0", key) as scratch:
        write_csv(scratch / "r0.csv", rows)
        central = {name: np.median(value) for name, value in values.items()}
        if grid := _surfaces(
            Vaccination(dynamics, central), float(np.median(rate)), record, study.model.days_per_unit
        ):
            write_csv(scratch / "r0_grid.csv", grid)
        warnings = (
            []
            if settled
            else ["The population never settles, so these numbers are those of its starting size."]
        )
        job.save(
            scratch,
            "r0",
            {"R0": rows[0]["median"], **record, "table": rows, "findings": findings, "warnings": warnings},
        )
    return job.finish("r0")


def _rate(vaccination: Vaccination, fit: Calibration, campaign_values: Values | None) -> Array:
    """The study's vaccination rate. Where that is a control, it is the most the campaign allows."""
    name = vaccination.names.get("vaccination_rate")
    if campaign_values is not None and name in fit.study.campaign.ranges:
        return fit.study.campaign.bounds(campaign_values)[1][list(fit.study.campaign.ranges).index(name), :1]
    return vaccination.own.get("vaccination_rate", np.zeros(1))


def _interval(draws: Array) -> dict[str, float]:
    return dict(
        zip(
            ["median", "2.5%", "97.5%"],
            np.quantile(draws, [0.5, 0.025, 0.975], method="inverted_cdf").tolist(),
        )
    )


def _row(name: str, found: Reproduction) -> dict[str, Any]:
    parts = {f"from {source}": float(np.median(part)) for source, part in found.parts.items()}
    return {"number": name, **_interval(found.total), **parts}


def _thresholds(
    vaccination: Vaccination, rate: Array, days_per_unit: float, unit: str, label: str
) -> tuple[dict[str, Any], list[str]]:
    if "vaccination_rate" not in vaccination.names:
        return {}, ["The model names no vaccination rate under [roles], so there are no thresholds to find."]
    least = {"vaccination_rate": vaccination.least("vaccination_rate", 100 * days_per_unit)}
    if "efficacy" in vaccination.names and np.any(rate > 0):
        least["efficacy"] = vaccination.least("efficacy", 1.0, vaccination_rate=rate)
    record, findings = {}, []
    for role, draws in least.items():
        found = record[f"least_{role}"] = _interval(draws) | {
            "share_of_draws_with_none": float(np.isinf(draws).mean())
        }
        words = role.replace("_", " ")
        held = (
            f" at a vaccination rate of {number(float(np.median(rate)))} a {unit}"
            if role == "efficacy"
            else ""
        )
        if np.isinf(found["median"]):
            sentence = f"No {words} brings R under 1{label}{held}."
        elif found["median"] == 0:
            sentence = f"R is under 1{label} without vaccination."
        elif role == "vaccination_rate" and found["median"] < 1e-6 * days_per_unit:
            sentence = (
                f"Any steady vaccination brings R under 1{label} in the end, as its protection is never lost."
            )
        else:
            low, high = (
                number(found[end]) if np.isfinite(found[end]) else "none" for end in ("2.5%", "97.5%")
            )
            per = "" if role == "efficacy" else f" a {unit}"
            interval = f" (95% interval {low} to {high})" if len(draws) > 1 else ""
            sentence = (
                f"The least {words} that brings R under 1{label}{held} is "
                f"{number(found['median'])}{per}{interval}."
            )
        if 0 < found["share_of_draws_with_none"] < 1:
            sentence += f" In {percent(found['share_of_draws_with_none'])} of draws none does."
        findings.append(sentence)
    return record, findings


def _surfaces(
    vaccination: Vaccination, rate: float, record: dict[str, Any], days_per_unit: float
) -> list[dict[str, Any]]:
    """R over each pair of vaccination rate, efficacy and length of immunity, or over the rate alone."""
    if "vaccination_rate" not in vaccination.names:
        return []
    needed = record["least_vaccination_rate"]["median"]
    top = max(2 * rate, 3 * needed if np.isfinite(needed) else 0.0, 0.005 * days_per_unit)
    axes = {
        "vaccination_rate": np.linspace(0, top, 41),
        "efficacy": np.linspace(0, 1, 41),
        "waning": np.geomspace(30, 3650, 41) / days_per_unit,
    }
    roles: list[str] = [role for role in axes if role in vaccination.names]
    rows = []
    for pair in combinations(roles, min(len(roles), 2)):
        points = dict(zip(pair, (mesh.ravel() for mesh in np.meshgrid(*(axes[role] for role in pair)))))
        settings = {"vaccination_rate": rate or top / 3} | {
            role: 1 / x if role == "waning" else x for role, x in points.items()
        }
        names = [role.replace("waning", "length_of_immunity") for role in pair]
        for *at, value in zip(*points.values(), vaccination.number(**settings).total):
            rows.append({"x_name": names[0], "y_name": names[-1], "x": at[0], "y": at[-1], "R": value})
    return rows
