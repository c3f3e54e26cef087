"""Which plots each command draws from its stored results."""

from __future__ import annotations

import warnings
from pathlib import Path

from vaxplan.reporting import fit_plots, model_plots, policy_plots
from vaxplan.reporting.result import Result

_PLOTS = {
    "simulate": model_plots.simulate,
    "r0": model_plots.r0,
    "calibrate": fit_plots.calibrate,
    "backtest": fit_plots.backtest,
    "optimize": policy_plots.optimize,
    "bands": policy_plots.bands,
    "robust": policy_plots.robust,
    "sweep": policy_plots.sweep,
}


def draw(result: Result, folder: Path) -> None:
    with warnings.catch_warnings():
        # A letter that the font lacks, or a crowded panel, is no reason to alarm anyone.
        warnings.simplefilter("ignore", UserWarning)
        _PLOTS[result.command](result, folder)
