"""Shadow prices: what a little more of each limit or target would buy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vaxplan.arrays import Array
from vaxplan.control.shooting import Program
from vaxplan.wording import number, percent


def shadow_prices(
    program: Program, policy: Array, deaths: Callable[[Array], float | None]
) -> list[dict[str, Any]]:
    """Each bound is eased by a round step of about a tenth: by the multipliers, and by solving again."""
    problem = program.ensemble.problem
    base = program.descend(policy)
    if base.status != "optimal":
        return []
    prices, before = [], deaths(base.policy)
    for k, item in enumerate(problem.constraints):
        step = 10.0 ** round(math.log10(problem.scales[k] / 10))
        slack = program.slack.copy()
        slack[k] += step / problem.scales[k]
        eased = replace(program, slack=slack).solve([base.policy])
        solved = eased.status == "optimal"
        after = deaths(eased.policy) if solved else None
        price = {
            "name": item.name,
            "step": step * item.sign,
            "cost_per_unit": float(base.prices[k] / problem.scales[k]),
            "cost_change_predicted": float(base.prices[k] * step / problem.scales[k]),
            "cost_change": eased.cost - base.cost if solved else None,
            "deaths_change": None if before is None or after is None else after - before,
        }
        prices.append(price | {"sentence": _sentence(price, abs(base.cost) or 1.0, problem.scales[k])})
    return prices


def _sentence(price: dict[str, Any], cost: float, scale: float) -> str:
    more = (
        f'{number(abs(price["step"]))} {"more" if price["step"] > 0 else "less"} for "{price["name"]}" (now '
        f"about {number(scale)})"
    )
    change, deaths = price["cost_change"], price["deaths_change"]
    if change is None:
        return f"{more} could not be used by any policy."
    if abs(change) < 1e-6 * cost:
        return f"{more} would buy nothing: it does not hold the policy back."
    text = f"{more} would {'lower' if change < 0 else 'raise'} the cost by {percent(abs(change) / cost)}"
    if deaths is not None:
        text += f" and mean {number(abs(np.round(deaths)))} {'fewer' if deaths <= 0 else 'more'} deaths"
        text += ", as the room goes to lighter measures" if change < 0 < deaths else ""
    return text + "."
