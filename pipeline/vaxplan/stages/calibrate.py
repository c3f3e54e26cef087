"""`calibrate`, and the posterior as later stages use it."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vaxplan.arrays import Array, thin
from vaxplan.calibration.observation import Observation
from vaxplan.counts.series import Counts, read_counts
from vaxplan.errors import ConvergenceError
from vaxplan.files import FORMAT
from vaxplan.reporting.result import Result
from vaxplan.stages.job import Job
from vaxplan.stages.store import Folder, digest, plain, provenance, write_csv
from vaxplan.study.study import Study, build_study

HANDOVER_DRAWS = 1000


@dataclass(frozen=True)
class Calibration:
    job: Job
    """Its study has whatever it inherits filled in."""
    result: Result

    @property
    def study(self) -> Study:
        return self.job.study

    @property
    def medians(self) -> dict[str, float]:
        return self.result.record["parameters"]

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Whole draws: the same position in every array. Empty if nothing is fitted."""
        if not self.medians:
            return {}
        from vaxplan.calibration import storage

        return storage.draws(storage.open_tree(self.job.folder.path / "posterior.nc"))

    @property
    def efficiency(self) -> float:
        """Effective draws for each draw."""
        record = self.result.record
        return record["effective_draws"] / record["draws"] if self.medians else 1.0

    def campaign_draws(self) -> dict[str, Any]:
        """Every draw of the posterior, each with a draw of the campaign's uncertain parameters."""
        study, sampler = self.study, self.study.spec.sampler
        fitted = {name: self.draws[name] for name in self.medians}
        count = self.result.record["draws"] if fitted else sampler.chains * sampler.draws
        return study.campaign_values(fitted, np.random.default_rng([sampler.seed, 2]), count)

    def key(self, *sections: str) -> str:
        """A digest of the fit, the model, and the study's dynamics together with these sections."""
        document = self.study.source.document
        used = {name: document.get(name) for name in ("parameters", "changes", "initial", "start", *sections)}
        inherited = (
            self.study.parameters.values,
            [str(f.expr) for f in self.study.parameters.formulas.values()],
        )
        fit = self.job.folder.manifest("calibrate")["key"], self.medians
        return digest(
            fit, self.study.source.model_document, used, inherited, self.study.spec.sampler.model_dump()
        )


def with_parent(job: Job) -> tuple[Job, dict[str, float]]:
    """Fit the study that this one follows, in a folder of its own, and take over its results."""
    parent = job.study.parent
    if parent is None:
        return job, {}
    folder = Folder(job.folder.path / "after")
    with folder.locked(job.progress):
        earlier = calibrate(replace(job, study=parent, folder=folder))
    handed = replace(job.study, parent=earlier.study).handover(
        earlier.medians, thin(earlier.draws, HANDOVER_DRAWS)
    )
    return replace(job, study=build_study(job.study.source, handed)), handed


def fit_key(observation: Observation) -> str:
    """A digest of just what the fit reads, so that a campaign's values can change without a new one."""
    study, spec = observation.study, observation.study.spec
    systems = [
        (s.states, s.tape.nodes, s.tape.roots, s.jumps, s.delays)
        for s in (observation.system, study.state_system)
    ]
    read = {*observation.system.parameters, *study.state_system.parameters}
    read |= {
        name for steps in study.parameters.fitted_steps.values() for name in (steps.before, steps.spread)
    }
    return digest(
        systems,
        {name: study.parameters.values.get(name) for name in sorted(read)},
        [(name, prior.family, prior.arguments) for name, prior in study.parameters.priors.items()],
        [
            repr(steps) + repr(steps.prior and steps.prior.arguments)
            for steps in study.parameters.fitted_steps.values()
        ],
        [(c.name, c.likelihood, c.is_level, c.weekdays is None) for c in observation.channels],
        (observation.counts.rows(), observation.counts.notes, observation.times),
        (
            study.model.infected,
            [(flow.source, flow.target) for flow in study.model.flows],
            spec.sampler.model_dump(),
        ),
    )


def calibrate(job: Job) -> Calibration:
    counts: Counts | None = read_counts(job.study.source) if job.study.spec.data else None
    job, _ = with_parent(job)
    observation = Observation(job.study, counts) if counts else None
    key = fit_key(observation) if observation else digest("nothing to fit")
    if not job.folder.is_current("calibrate", key):
        if observation is None:
            with job.folder.writing("calibrate", key) as scratch:
                finding = (
                    f"{job.study.place} has no [data], so nothing is fitted: "
                    "its parameters are used as given."
                )
                job.save(scratch, "calibrate", {"parameters": {}, "converged": True, "findings": [finding]})
        else:
            _fit(job, observation, key)
        job.outdate("simulate", "r0", "optimize", "bands", "robust", "backtest", "sweep", "report")
    result = job.finish("calibrate")
    if not result.record["converged"]:
        raise ConvergenceError(
            f"{job.study.place}: {result.warnings[0]} The draws are in {job.folder.path} for inspection."
        )
    return Calibration(job, result)


def _fit(job: Job, observation: Observation, key: str) -> None:
    from vaxplan.calibration.fit import fit

    job.progress.say(f"Fitting {job.study.name} ...")
    found = fit(observation, job.progress.shown)
    headings = {
        "parameter": "parameter",
        "median": "median",
        "q025": "2.5%",
        "q975": "97.5%",
        "r_hat": "R-hat",
        "ess_bulk": "effective draws",
    }
    table = [{heading: row[name] for name, heading in headings.items()} for row in found.rows]
    with job.folder.writing("calibrate", key) as scratch:
        found.tree.attrs = {"format": FORMAT, "provenance": json.dumps(plain(provenance(job.study.source)))}
        found.tree.to_netcdf(scratch / "posterior.nc", engine="h5netcdf")
        write_csv(scratch / "summary.csv", found.rows)
        job.save(scratch, "calibrate", found.record | {"table": table})
