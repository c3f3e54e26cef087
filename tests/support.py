"""What several test files need: small studies, the command line, and equations written out independently."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import vaxplan
from vaxplan.files import SHIPPED
from vaxplan.study.schema import to_toml

ROOT = Path(__file__).resolve().parents[1]
QUIET = {"progress": False, "plots": False}
SIR = (SHIPPED / "models" / "sir.toml").read_text()
OUTBREAK = {
    "model": "sir",
    "parameters": {"beta": 1.4},
    "initial": {"S": 762, "I": 1},
    "campaign": {
        "horizon": 14,
        "period": 2,
        "cost": "I + 20000 * u**2",
        "controls": {"u": {"min": 0, "max": 0.3}},
        "limits": {"beds": "I <= 40"},
        "targets": {"supply": "doses <= 400"},
    },
}


def write_toml(path, document):
    path.write_text(
        "".join(f"{key} = {to_toml(value)}\n" for key, value in {"format": 1, **document}.items()), "utf-8"
    )
    return path


def make_study(folder, document=OUTBREAK, overrides=None, model=None):
    """`model` is the text of a model file, or its tables."""
    if isinstance(model, str):
        (folder / "model.toml").write_text(model, "utf-8")
    elif model:
        write_toml(folder / "model.toml", model)
    path = write_toml(folder / "study.toml", document | ({"model": "model.toml"} if model else {}))
    return vaxplan.load_study(path, overrides)


def command(*arguments):
    return [sys.executable, "-m", "vaxplan", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)


def sir_by_scipy(beta, gamma, edges, policy, effort=20000, start=(762, 1, 0)):
    """Cost, peak of I and doses under a piecewise-constant vaccination rate."""
    state, peak = np.array([*start, 0.0, 0.0]), start[1]
    for left, right, u in zip(edges, edges[1:], policy):

        def slope(_, y, u=u):
            new = beta * y[0] * y[1] / y[:3].sum()
            return [
                -new - u * y[0],
                new - gamma * y[1],
                gamma * y[1] + u * y[0],
                u * y[0],
                y[1] + effort * u**2,
            ]

        run = solve_ivp(
            slope, (left, right), state, "LSODA", np.linspace(left, right, 200), rtol=1e-11, atol=1e-11
        )
        state, peak = run.y[:, -1], max(peak, run.y[1].max())
    return state[4], peak, state[3]
