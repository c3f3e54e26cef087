"""One fit from start to finish: choose the step, sample, check, and label the draws."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from vaxplan.arrays import Array, Values
from vaxplan.calibration import checks
from vaxplan.calibration.observation import Observation
from vaxplan.calibration.sampler import Chains, Density
from vaxplan.calibration.unknowns import Unknowns
from vaxplan.errors import ConvergenceError, InputError
from vaxplan.study.study import Study

PRIOR_DRAWS = 2000


@dataclass(frozen=True)
class Fit:
    tree: xr.DataTree
    rows: list[checks.Row]
    record: dict[str, Any]
    """What is stored as medians.json."""


def flat(draws: Mapping[str, Array]) -> dict[str, Array]:
    return {name: chains.ravel() for name, chains in draws.items()}


def sample(unknowns: Unknowns, progress: bool) -> tuple[Chains, checks.Mixing, float]:
    """Chains, how well they mixed, and the step at which they were sampled."""
    observation, study = unknowns.observation, unknowns.observation.study
    spec = study.spec.sampler
    centre = unknowns.fixed | unknowns.draw(1, np.random.default_rng(0), 0.0)
    study.dynamics.check(centre, study.place / "initial")
    step, accept = observation.accurate_step(centre), spec.target_accept
    # The starting points lie near the posterior, so a step that suits them with room to spare rarely fails
    # it.
    step = observation.accurate_step(
        unknowns.fixed | unknowns.constrained(Density(unknowns, step, progress).starts(spec)), margin=3
    )
    for _ in range(6):
        chains = Density(unknowns, step, progress).sample(spec, accept)
        needed = observation.accurate_step(unknowns.fixed | flat(chains.draws), step)
        if needed < step:
            step = 0.9 * needed
            continue
        mixing = checks.mixing_of(chains.draws, chains.statistics["diverging"])
        # Shorter leaps cure divergences and sticking, but not a run that is simply too short.
        too_short = spec.chains * spec.draws < 2000 and mixing.divergent < 0.005
        if mixing.good or too_short or accept >= 0.99:
            return chains, mixing, step
        accept = 0.99
    raise ConvergenceError(
        f"{study.place}: every refinement of the step led the sampler to faster rates still. "
        "Narrow the priors on the rates."
    )


def fit(observation: Observation, progress: bool = False) -> Fit:
    study, unknowns = observation.study, Unknowns(observation)
    chains, mixing, step = sample(unknowns, progress)
    rng = np.random.default_rng([study.spec.sampler.seed, 1])
    order = study.parameters.fitted + [name for channel in unknowns.weekly for name in channel.effect_names]
    posterior = {name: chains.draws[name] for name in order}
    prior = {name: draws[None] for name, draws in unknowns.draw(PRIOR_DRAWS, rng).items()}
    medians = {name: float(np.median(draws)) for name, draws in posterior.items()}
    values, shape = unknowns.fixed | flat(posterior), chains.statistics["diverging"].shape
    cautions = _add_r0(study, values, posterior, prior)
    try:
        study.dynamics.check(values, study.place / "initial")
    except InputError as error:
        cautions.append(f"Some posterior draws are impossible, so narrow their priors: {error}")

    groups: dict[str, dict[str, xr.DataArray]] = {
        name: {} for name in ("posterior_predictive", "log_likelihood", "observed_data", "constant_data")
    }
    signals, ratios, remarks = observation.signals(values, observation.grid(step)), {}, list[str]()
    start = np.datetime64(observation.counts.start, "ns")
    for channel in observation.channels:
        mean, dispersion = channel.moments(signals, values)
        replicas = channel.replicate(mean, dispersion, rng)
        ratios[channel.name], excess, sentence = checks.scatter(channel, mean, dispersion, replicas)
        (cautions if excess else remarks).append(sentence)
        if channel.likelihood == "poisson-cumulative":
            cautions.append(
                f'"poisson-cumulative" counts each case of "{channel.name}" many times, '
                "which narrows the intervals unduly."
            )
        series, dim = observation.counts.series[channel.name], f"{channel.name}_date"
        dates = {dim: start + series.last * np.timedelta64(1, "D")}
        for group, table in [
            ("posterior_predictive", replicas),
            ("log_likelihood", channel.log_likelihood(mean, dispersion)),
        ]:
            groups[group][channel.name] = xr.DataArray(
                table.T.reshape(*shape, -1), dates, ("chain", "draw", dim)
            )
        groups["observed_data"][channel.name] = xr.DataArray(
            channel.counts,
            dates,
            dim,
            attrs={"level": int(channel.is_level), "likelihood": channel.likelihood},
        )
        groups["constant_data"][f"{channel.name}_days"] = xr.DataArray(
            series.last - series.first + 1, dates, dim
        )

    datasets = {name: _indexed(xr.Dataset(group)) for name, group in groups.items()}
    datasets |= {"posterior": _labelled(study, posterior), "prior": _labelled(study, prior)}
    datasets["sample_stats"] = _labelled(study, chains.statistics)
    rows = checks.summarise(posterior, prior)
    (remarks if mixing.good else cautions).insert(0, mixing.sentence())
    record = {
        "parameters": medians,
        "R0": float(np.median(posterior["R0"])) if "R0" in posterior else None,
        "converged": mixing.usable,
        "r_hat": mixing.r_hat,
        "effective_draws": mixing.effective,
        "divergent_share": mixing.divergent,
        "draws": int(np.prod(shape)),
        "variance_ratio": ratios,
        "step": step,
        "findings": [*remarks, checks.unmoved(rows)],
        "warnings": cautions + observation.counts.notes,
    }
    return Fit(xr.DataTree.from_dict(datasets), rows, record)


def _add_r0(study: Study, values: Values, posterior: dict[str, Array], prior: dict[str, Array]) -> list[str]:
    if not study.model.infected:
        return []
    shape = next(iter(posterior.values())).shape
    number = study.dynamics.reproduction(values)
    if not np.isfinite(number.total).all():
        return [
            "R0 is left out: some infected compartment has no way out, "
            "or the flows have no slope without disease."
        ]
    posterior["R0"] = np.resize(number.total, shape)
    prior["R0"] = np.resize(
        study.dynamics.reproduction(study.dynamics.fixed | flat(prior)).total, (1, PRIOR_DRAWS)
    )
    return (
        [] if number.at_equilibrium else ["The population never settles, so R0 is that of its starting size."]
    )


def _indexed(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw") if dim in dataset.dims}
    )


def _labelled(study: Study, draws: Mapping[str, Array]) -> xr.Dataset:
    """Elements such as "contact_steps[3]" become one variable, along its dates or weekdays."""
    variables = {}
    for name in dict.fromkeys(
        element.split("[")[0] if element.endswith("]") else element for element in draws
    ):
        if name in draws:
            variables[name] = xr.DataArray(draws[name], dims=("chain", "draw"))
            continue
        labels: dict[str, list[str]] = {"weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]}
        if name in study.parameters.fitted_steps:
            dates: list[dt.date | None] = [
                study.dynamics.calendar.date(t) for t in study.parameters.fitted_steps[name].times
            ]
            labels = {f"{name}_from": list(map(str, dates))}
        ((dim, coordinates),) = labels.items()
        table = np.stack([draws[f"{name}[{k}]"] for k in range(len(coordinates))], axis=2)
        variables[name] = xr.DataArray(table, labels, ("chain", "draw", dim))
    return _indexed(xr.Dataset(variables))
