"""Sampling the posterior with nutpie."""

from __future__ import annotations

import ctypes
import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from vaxplan.arrays import Array
from vaxplan.calibration import stack
from vaxplan.calibration.compiled import compile_model
from vaxplan.calibration.unknowns import Unknowns
from vaxplan.errors import ConvergenceError
from vaxplan.integrate.integrator import Integrator, thread_count
from vaxplan.study.schema import SamplerSpec

_LOGP = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
}


@dataclass(frozen=True)
class Chains:
    """Arrays of [chain, draw]."""

    draws: dict[str, Array]
    statistics: dict[str, Array]


class Density:
    """The compiled log-density of a fit at one step size."""

    def __init__(self, unknowns: Unknowns, step: float) -> None:
        self.unknowns, observation = unknowns, unknowns.observation
        self._integrator = Integrator(observation.system, observation.grid(step), unknowns.theta, lanes=1)
        start = {name: value[0] for name, value in unknowns.draw(1, np.random.default_rng(0), 0.0).items()}
        fixed, layout = observation.pack(self._integrator, unknowns.fixed | start)
        self.compiled = compile_model(
            unknowns.structure, unknowns.data() | {"fixed": fixed, "layout": layout}
        )
        self._function = _LOGP(self.compiled.compiled_logp_func.address)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The log-density and its gradient, from the very function that the sampler calls."""
        point, gradient, value = np.ascontiguousarray(point), np.empty(len(point)), np.empty(1)
        addresses = (array.ctypes.data for array in (point, gradient, value, self.compiled.user_data))
        failed = self._function(len(point), *addresses)
        return (-np.inf, np.zeros(len(point))) if failed else (float(value[0]), gradient)

    def starts(self, spec: SamplerSpec) -> Array:
        """Scattered draws from the middle of the prior, each moved part of the way towards the data."""
        count, rng = spec.chains, np.random.default_rng(spec.seed)
        candidates = self.unknowns.unconstrained(self.unknowns.draw(25 * count, rng, 0.8))
        heights = np.array([self(point)[0] for point in candidates])
        if not np.isfinite(heights).any():
            raise (self.unknowns.observation.study.place / "priors").error(
                "the model gives no finite likelihood in the middle of these priors. Check them, the rates and [initial]."
            )

        def depth(point: Array) -> tuple[float, Array]:
            value, gradient = self(point)
            return min(-value, 1e100), -gradient

        best = candidates[np.argsort(-heights)[: min(count, np.isfinite(heights).sum())]]
        return np.array(
            [minimize(depth, point, jac=True, method="L-BFGS-B", options={"maxiter": 10}).x for point in best]
        )

    def sample(self, spec: SamplerSpec, target_accept: float, progress: bool) -> Chains:
        import nutpie

        starts = self.starts(spec)

        def start(seed: int) -> Array:
            rng = np.random.default_rng(seed)
            point = starts[rng.integers(len(starts))]
            return point + 0.02 * rng.standard_normal(len(point))

        compiled = dataclasses.replace(self.compiled, initial_point_func=start)
        sampler = nutpie.sample(
            compiled,
            draws=spec.draws,
            tune=spec.tune,
            chains=spec.chains,
            cores=min(spec.chains, thread_count()),
            seed=spec.seed,
            target_accept=target_accept,
            progress_bar=progress,
            save_warmup=False,
            blocking=False,
            **stack.low_rank(),
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                trace = sampler.wait()
        except KeyboardInterrupt:
            # Left to itself nutpie would return the unfinished chains as if they were whole.
            sampler.cancel()
            raise
        except RuntimeError as error:
            place = self.unknowns.observation.study.place
            raise ConvergenceError(
                f"{place}: the sampler stopped ({str(error).splitlines()[0]}). Check the priors and [initial]."
            ) from None

        unknowns = self.unknowns
        names = unknowns.theta + [name for channel in unknowns.weekly for name in channel.effect_names]
        blocks = len(unknowns.groups) + len(unknowns.walks) + len(unknowns.weekly)
        table = np.concatenate([trace.posterior[f"block{k}"].values for k in range(blocks)], axis=2)
        table[:, :, len(unknowns.theta) :] *= 7
        statistics = {name: trace.sample_stats[theirs].values for theirs, name in _STATISTICS.items()}
        return Chains(dict(zip(names, np.moveaxis(table, 2, 0))), statistics)
