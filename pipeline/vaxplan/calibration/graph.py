"""The PyMC model of a fit. Its numbers all arrive as data, so one compiled graph serves many fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from vaxplan.arrays import Array
from vaxplan.calibration.op import Signals
from vaxplan.calibration.unknowns import WEEKDAY_CONCENTRATION, Structure


def build(structure: Structure, data: dict[str, Array]) -> Any:
    """Its variables are "block0", "block1", ...: the groups, the walks, then the weekday shares."""
    with pm.Model(check_bounds=False) as model:
        # pm.Data would cut the addresses in `layout` down to 32 bits.
        shared = {name: pytensor.shared(array, name) for name, array in data.items()}
        used = 0

        def take(size: int) -> Any:
            nonlocal used
            used += size
            return pt.specify_shape(shared["numbers"][used - size : used], (size,))

        def block() -> str:
            return f"block{len(model.free_RVs)}"

        parts = [
            _prior(block(), family, {key: take(size) for key in keys})
            for family, keys, size in structure.groups
        ]
        known = pt.concatenate(parts) if parts else None
        for size, in_logs, *positions in structure.walks:
            given = take(2)
            start, spread = (given[k] if at < 0 else known[at] for k, at in enumerate(positions))  # type: ignore[index]
            # The values themselves are sampled, not their increments, because counts pin the values down.
            values = (pm.HalfFlat if in_logs else pm.Flat)(block(), shape=size)
            before = pt.concatenate([start[None], values[:-1]])
            step = pm.LogNormal.dist(pt.log(before), spread) if in_logs else pm.Normal.dist(before, spread)
            pm.Potential(f"walk{len(parts)}", pm.logp(step, values).sum())
            parts.append(values)

        signals, _ = Signals()(pt.concatenate(parts), shared["fixed"], shared["layout"])
        row = 0
        for k, (likelihood, weekly) in enumerate(structure.channels):
            counts = shared[f"counts{k}"]
            mean = signals[row : row + counts.shape[0]]
            row += counts.shape[0]
            if weekly:
                effects = 7 * pm.Dirichlet(block(), np.full(7, WEEKDAY_CONCENTRATION))
                mean *= (shared[f"weekdays{k}"] * effects).sum(axis=1)
            if likelihood == "negative-binomial":
                terms = _negative_binomial(counts, mean, 1 / signals[row])
                row += 1
            else:
                # Totals share their cases, so the default likelihood is over increments.
                mean = pt.cumsum(mean) if likelihood == "poisson-cumulative" else mean
                terms = counts * pt.log(mean) - mean
            pm.Potential(f"likelihood{k}", terms.sum())
    return model


# The densities below leave out terms that no parameter changes. Data are not constants here, so
# PyMC would compute those terms at every gradient.


def _prior(name: str, family: str, arguments: dict[str, Any]) -> Any:
    shape = next(iter(arguments.values())).type.shape
    if family != "TruncatedNormal":
        return getattr(pm, family)(name, **arguments, shape=shape)
    low, high = arguments.get("lower"), arguments.get("upper")
    if low is None and high is None:
        return pm.Normal(name, **arguments, shape=shape)
    interval = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, high))
    return pm.Normal(name, arguments["mu"], arguments["sigma"], shape=shape, default_transform=interval)


def _negative_binomial(counts: Any, mean: Any, size: Any) -> Any:
    return (
        _log_gamma(counts + size)
        - _log_gamma(size)
        - size * pt.log1p(mean / size)
        - counts * pt.log1p(size / mean)
    )


def _log_gamma(x: Any) -> Any:
    """Up to a constant, and to 1e-11, by Stirling's series at x + 8.

    The gradient of PyTensor's own calls SciPy through a pointer that cannot be kept on disk.
    """
    z, w = x + 8, x * (x + 7)
    r = 1 / (z * z)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / z
    return (z - 0.5) * pt.log(z) - z + series - pt.log(w * (w + 6) * (w + 10) * (w + 12))
