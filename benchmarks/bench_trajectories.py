"""4,000 trajectories of the `sage` model: six series, daily, for a year"""

import time
from collections.abc import Iterator

import numpy as np
from scipy.integrate import solve_ivp
from sympy import Symbol

import stage_one
import vaxplan
from measure import Row, seconds, versus
from vaxplan.arrays import Array
from vaxplan.integrate.grid import make_grid
from vaxplan.integrate.integrator import Integrator

DRAWS, DAYS = 4000, np.arange(366.0)


def run() -> Iterator[Row]:
    rng = np.random.default_rng(1)
    draws = {
        "beta_S": rng.normal(0.36, 0.03, DRAWS),
        "beta_A": rng.normal(0.25, 0.02, DRAWS),
        "p": rng.uniform(0.08, 0.2, DRAWS),
    }
    dynamics = vaxplan.load_study("sage-stage1").dynamics
    system = dynamics.system([Symbol(name) for name in ("S", "E", "I_S", "I_A", "R", "cases")])

    def ours() -> Array:
        values = dynamics.fixed | draws | {"E_0": 8000, "I_A_0": 4000}
        return Integrator(system, make_grid(system, DAYS[[0, -1]], 1.0, DAYS)).run(values)

    def one(k: int, tolerance: float) -> Array:
        rates = [float(column[k]) for column in draws.values()]
        return solve_ivp(
            lambda _, y: stage_one.slopes(y.tolist(), *rates),
            (0, 365),
            stage_one.start(8000, 4000),
            t_eval=DAYS,
            rtol=tolerance,
        ).y.T

    def error(found: Array, exact: Array) -> float:
        return float(np.max(np.abs(found - exact) / exact.max(axis=0)))

    # The loop gets the loosest tolerance at which it is as accurate as the compiled integrator.
    mine, exact = ours(), [one(k, 1e-11) for k in range(20)]
    reached = max(error(mine[:, :, k], exact[k]) for k in range(20))
    tolerance = next(
        x
        for x in 10.0 ** np.arange(-3, -11, -0.5)
        if max(error(one(k, x), exact[k]) for k in range(20)) <= reached
    )
    begin = time.perf_counter()
    theirs = np.stack([one(k, tolerance) for k in range(DRAWS)], axis=2)
    elapsed = time.perf_counter() - begin
    yield versus(
        f"solve_ivp loop, RK45, rtol {tolerance:.0e}", elapsed, seconds(ours), error(mine, theirs), 1e-4
    )
