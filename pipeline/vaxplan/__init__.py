"""From case counts to a vaccination policy with uncertainty bands. `__all__` is the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vaxplan.api import (
    backtest,
    bands,
    calibrate,
    cases,
    compare,
    init,
    optimize,
    r0,
    report,
    reproduce,
    robust,
    run,
    simulate,
    sweep,
)
from vaxplan.errors import ConvergenceError, InfeasibleError, InputError, VaxplanError

if TYPE_CHECKING:
    from vaxplan.reporting.result import Result, open_result
    from vaxplan.study.study import Study, load_study

__all__ = [
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Result",
    "Study",
    "VaxplanError",
    "backtest",
    "bands",
    "calibrate",
    "cases",
    "compare",
    "init",
    "load_study",
    "open_result",
    "optimize",
    "r0",
    "report",
    "reproduce",
    "robust",
    "run",
    "simulate",
    "sweep",
]

# These bring in SymPy and NumPy, which `vaxplan --help` has no need of.
_LATE = {
    "Result": "reporting.result",
    "open_result": "reporting.result",
    "Study": "study.study",
    "load_study": "study.study",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'vaxplan' has no attribute {name!r}")
    return getattr(import_module(f"vaxplan.{_LATE[name]}"), name)
