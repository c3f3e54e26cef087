"""Whether a fit can be trusted, in numbers and in plain words."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vaxplan.arrays import Array
from vaxplan.calibration import stack
from vaxplan.calibration.observation import Channel
from vaxplan.wording import listing, percent

Row = dict[str, Any]


@dataclass(frozen=True)
class Mixing:
    r_hat: float
    effective: float
    divergent: float

    @property
    def good(self) -> bool:
        return self.r_hat <= 1.01 and self.effective >= 400 and self.divergent < 0.005

    @property
    def usable(self) -> bool:
        return self.r_hat <= 1.05 and self.effective >= 100 and self.divergent < 0.05

    def sentence(self) -> str:
        figures = (
            f"R-hat is at most {self.r_hat:.3f}, every parameter has {self.effective:,.0f} or more effective "
            f"draws, and {percent(self.divergent)} of draws diverged."
        )
        if self.good:
            return f"The fit converged: {figures}"
        verdict = "Treat this fit with care" if self.usable else "The fit did not converge"
        return (
            f"{verdict}: {figures} The marks to reach are 1.01, 400 and under 0.5%. Raise sampler.draws and "
            "sampler.tune, narrow the priors, or fit fewer parameters."
        )


def summarise(draws: Mapping[str, Array], prior: Mapping[str, Array]) -> list[Row]:
    """A row for each quantity, from draws of [chain, draw]."""
    rows = []
    for name, chains in draws.items():
        low, first, median, third, high = np.quantile(chains, [0.025, 0.25, 0.5, 0.75, 0.975])
        before = np.nanquantile(prior[name], [0.25, 0.5, 0.75])
        width = before[2] - before[0]
        rows.append(
            {
                "parameter": name,
                "median": median,
                "q025": low,
                "q975": high,
                "mean": chains.mean(),
                "sd": chains.std(),
            }
            | dict(zip(["r_hat", "ess_bulk", "ess_tail"], _diagnose(chains)))
            | {"moved": bool(third - first < 0.75 * width or abs(median - before[1]) > 0.5 * width)}
        )
    return rows


def _diagnose(chains: Array) -> list[float]:
    """R-hat, and the effective draws in the bulk and in the tails."""
    az = stack.arviz()
    # One chain is compared with itself in halves.
    split = chains if len(chains) > 1 else chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            float(x) for x in (az.rhat(split), az.ess(split), az.ess(split, method="tail", prob=(0.05, 0.95)))
        ]


def mixing_of(draws: Mapping[str, Array], diverging: Array) -> Mixing:
    table = np.array([_diagnose(chains) for chains in draws.values()])
    return Mixing(
        float(np.nan_to_num(table[:, 0], nan=np.inf).max()),
        float(np.nan_to_num(table[:, 1:]).min()),
        float(diverging.mean()),
    )


def scatter(channel: Channel, mean: Array, dispersion: Array, replicas: Array) -> tuple[float, bool, str]:
    """How many times more the counts vary than the likelihood allows, and whether chance could explain it."""
    variance = mean + dispersion * mean**2
    observed = np.mean((channel.counts[:, None] - mean) ** 2 / variance, axis=0)
    simulated = np.mean((replicas - mean) ** 2 / variance, axis=0)
    ratio = float(np.median(observed))
    law = "the negative binomial" if channel.likelihood == "negative-binomial" else "Poisson"
    if np.mean(simulated >= observed) >= 0.025:
        return (
            ratio,
            False,
            f'The counts of "{channel.name}" vary no more than {law} allows (ratio {ratio:.1f}).',
        )
    fix = (
        'Consider likelihood = "negative-binomial".'
        if law == "Poisson"
        else "The model may miss a trend; see the fit plot."
    )
    return (
        ratio,
        True,
        (
            f'The counts of "{channel.name}" vary {ratio:.1f} times as much as {law} allows, '
            "so they are overdispersed "
            f"and the intervals are too narrow. {fix}"
        ),
    )


def unmoved(rows: list[Row]) -> str:
    names = [row["parameter"] for row in rows if not row["moved"] and row["parameter"] != "R0"]
    if not names:
        return "The data moved every parameter from its prior."
    return (
        f"The data hardly moved {listing(names, 10)} from the prior: the assumptions speak there, "
        "not the counts."
    )
