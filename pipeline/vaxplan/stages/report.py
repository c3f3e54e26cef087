"""`report`: one page from whichever results are current."""

from __future__ import annotations

from pathlib import Path

from vaxplan.errors import InfeasibleError
from vaxplan.reporting import page
from vaxplan.reporting.result import Result
from vaxplan.stages.bands import bands
from vaxplan.stages.calibrate import Calibration
from vaxplan.stages.optimize import INFEASIBLE, optimize
from vaxplan.stages.store import provenance, read_json
from vaxplan.sweeps.grid import base_key


def report(fit: Calibration, solver: str | None) -> Path:
    job, study, folder = fit.job, fit.study, fit.job.folder
    results: dict[str, Result] = {"calibrate": fit.result}
    refusal: InfeasibleError | None = None
    if study.spec.campaign:
        try:
            plan = optimize(fit, solver)
            results |= {"optimize": plan.result, "bands": bands(plan)}
        except InfeasibleError as error:
            refusal = error

    key = fit.key("campaign")
    optional = {
        "r0": key,
        "robust": key,
        "sweep": base_key(study.source),
        "backtest": folder.manifest("calibrate")["key"],
    }
    results |= {
        stage: job.finish(stage) for stage, wanted in optional.items() if folder.is_current(stage, wanted)
    }
    refusals = {
        stage: read_json(folder.path / name)
        for stage, name in INFEASIBLE.items()
        if folder.is_current(f"{stage}-infeasible", key)
    }
    with folder.writing("report", key) as scratch:
        (scratch / "report.html").write_text(
            page.report(study, results, refusals, provenance(study.source)), "utf-8"
        )
    if refusal:
        raise InfeasibleError(f"{refusal} The report is {folder.path / 'report.html'}.")
    return folder.path / "report.html"
