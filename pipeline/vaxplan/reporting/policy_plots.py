"""Plots of policies: the comparison, the bands, the robust policy and sweeps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from vaxplan.model.model import DAYS_PER_UNIT
from vaxplan.reporting.result import Result, cell
from vaxplan.reporting.style import LIMIT, POLICY, clock, figure, label, panels, steps
from vaxplan.stages.job import state_column

_BANDS = [("q05", "q95", 0.2, "90% of draws"), ("q25", "q75", 0.35, "50% of draws")]


def optimize(result: Result, folder: Path) -> None:
    record, courses = result.record, dict(list(result.table("trajectories").groupby("policy", sort=False)))
    roles = {role: state_column(name) for role, name in record["roles"].items()}
    limits, days = list(record["limits"]), DAYS_PER_UNIT[record["time_unit"]]

    def total(role: str) -> Any:
        return lambda rows: rows[roles[role]] - rows[roles[role]].iloc[0]

    views: list[tuple[str, str, Any]] = []
    if "cases" in roles:
        views.append(
            ("New cases", "people a day", lambda rows: np.gradient(rows[roles["cases"]], rows["t"] * days))
        )
    if record["infected"] and not ("cases" in roles and "deaths" in roles):
        views.append(
            ("Infected", "people", lambda rows: rows[list(map(state_column, record["infected"]))].sum(axis=1))
        )
    totals = [
        (role.capitalize(), f"{'doses' if role == 'doses' else 'people'}, cumulative", total(role))
        for role in ("deaths", "doses")
        if role in roles
    ]
    shown = limits[: max(4 - len(views) - len(totals), 1)]
    views += [
        (name, record["limits"][name]["text"][:40], lambda rows, name=name: rows[f"limit:{name}"])
        for name in shown
    ] + totals

    count = len(views) + 2
    with figure(folder / "policy.png", 11.5, 3.1 * -(-count // 3) + 0.4) as canvas:
        grid = canvas.add_gridspec(-(-count // 3), 3)
        for slot, (title, unit, view) in [
            *enumerate(views),
            (count - 1, ("Cost", "cumulative", lambda rows: rows["total cost"])),
        ]:
            axes = canvas.add_subplot(grid[slot])
            for name, rows in courses.items():
                axes.plot(
                    clock(axes, rows["t"], record), view(rows), color=POLICY[name], linestyle="-", label=name
                )
            if title in shown:
                axes.plot(clock(axes, rows["t"], record), rows[f"bound:{title}"], label="limit", **LIMIT)
            label(axes, f"Limit: {title}" if title in shown else title, unit)
        controls = record["controls"][:4]
        stack = grid[count - 2].subgridspec(len(controls), 1)
        for k, control in enumerate(controls):
            axes = canvas.add_subplot(stack[k])
            for name in ("constant", "optimal"):
                axes.step(
                    clock(axes, courses[name]["t"], record),
                    courses[name][state_column(control)],
                    where="post",
                    color=POLICY[name],
                    linestyle="-",
                )
            label(axes, "" if k else "Controls", control)
            if k < len(controls) - 1:
                axes.set(xlabel="", xticks=[])


def bands(result: Result, folder: Path) -> None:
    record, policy, table = result.record, result.table("policy"), result.table("policy_bands")
    solved = record["policy_bands"]
    title = (
        f"Policy bands: the best policy for each draw ({solved['solved']:,} of {solved['draws']:,} have one)"
    )
    with panels(folder / "policy_bands.png", len(record["controls"]), 2, title, (5, 3.2)) as grid:
        for axes, control in zip(grid, record["controls"]):
            rows = table[table["control"] == control]
            for low, high, alpha, text in _BANDS:
                axes.fill_between(
                    *steps(axes, rows, low, record),
                    steps(axes, rows, high, record)[1],
                    color=POLICY["optimal"],
                    alpha=alpha,
                    linewidth=0,
                    label=text,
                )
            axes.plot(
                *steps(axes, policy, control, record), color=POLICY["optimal"], label="the medians' policy"
            )
            label(axes, "", control)

    table, central = result.table("outcome_bands"), result.table("trajectories")
    views = {
        f"limit:{name}": (f"Limit: {name} (broken in {risk['chance']:.1%})", risk["text"][:40])
        for name, risk in record["limits"].items()
    }
    views |= {
        record["roles"][role]: (role.capitalize(), "doses" if role == "doses" else "people")
        for role in ("cases", "deaths", "doses")
        if role in record["roles"]
    }
    views["total cost"] = ("Cost", "cumulative")
    title = f"Outcome bands: the medians' policy applied to each of {record['draws']:,} draws"
    with panels(folder / "outcome_bands.png", len(views), 3, title) as grid:
        for axes, (quantity, titles) in zip(grid, views.items()):
            for name in ("none", "optimal"):
                rows = table[(table["quantity"] == quantity) & (table["policy"] == name)]
                when = clock(axes, rows["t"], record)
                for low, high, alpha, band in _BANDS[: 1 if name == "none" else 2]:
                    axes.fill_between(
                        when,
                        rows[low],
                        rows[high],
                        color=POLICY[name],
                        alpha=alpha,
                        linewidth=0,
                        label=f"{name}, {band}",
                    )
                axes.plot(when, rows["q50"], color=POLICY[name], linestyle="-", label=f"{name}, median")
            if quantity.startswith("limit:"):
                rows = central[central["policy"] == "optimal"]
                axes.plot(
                    clock(axes, rows["t"], record),
                    rows[quantity.replace("limit:", "bound:", 1)],
                    label="limit",
                    **LIMIT,
                )
            label(axes, *titles)


def robust(result: Result, folder: Path) -> None:
    record = result.record
    policies = {"robust": result.table("robust_policy")} | (
        {"medians": result.table("policy")} if "medians" in record["unseen"] else {}
    )
    with panels(
        folder / "robust_policy.png",
        len(record["controls"]),
        2,
        "One policy for the whole posterior",
        (5, 3.2),
    ) as grid:
        for axes, control in zip(grid, record["controls"]):
            for name, table in policies.items():
                axes.plot(*steps(axes, table, control, record), color=POLICY[name], linestyle="-", label=name)
            label(axes, "", control)

    if frontier := [row for row in record["frontier"] if row["status"] == "optimal"]:
        with panels(
            folder / "robust_frontier.png", 1, title="What safety costs, on unseen draws", size=(6.5, 3.6)
        ) as (axes,):
            axes.plot(
                [100 * row["risk"] for row in frontier],
                [row["expected_cost"] for row in frontier],
                "o-",
                color=POLICY["robust"],
                label="robust, by risk allowed",
            )
            if "medians" in policies:
                found = record["unseen"]["medians"]
                axes.plot(
                    100 * max(risk["chance"] for risk in found["limits"].values()),
                    found["expected_cost"],
                    "s",
                    color=POLICY["medians"],
                    label="medians, at its own risk",
                )
            if impossible := [row["risk"] for row in record["frontier"] if row["status"] == "infeasible"]:
                axes.axvspan(0, 100 * max(impossible), color="#DDDDDD", label="no policy")
            axes.set(
                xlabel="share of draws in which a limit breaks (%)", ylabel="expected cost", xlim=(0, None)
            )


def sweep(result: Result, folder: Path) -> None:
    record, table = result.record, result.table("sweep")
    axes_names = sorted(record["axes"], key=lambda name: -len(record["axes"][name]))
    labels = {name: [cell(value)[:18] for value in record["axes"][name]] for name in axes_names}
    shape = [len(values) for values in record["axes"].values()]
    order = [list(record["axes"]).index(name) for name in axes_names]
    # The two longest axes make each map, and the others make the panels.
    status = table["status"].to_numpy().reshape(shape).transpose(order)
    for measure in record["measures"]:
        cube = table[measure].to_numpy(float).reshape(shape).transpose(order)
        if not np.isfinite(cube).any():
            continue
        least, most = np.nanmin(cube), np.nanmax(cube)
        norm = (LogNorm if 0 < 20 * least < most else Normalize)(least, most)
        facets = list(np.ndindex(*cube.shape[2:]))[:36]
        width = 0.32 * min(cube.shape[0], 34) + 1.6
        columns = max(min(cube.shape[-1] if cube.ndim > 2 else 1, int(14 / width)), 1)
        title = f"{measure} by scenario (x: infeasible, ?: failed or invalid)"
        with panels(
            folder / f"sweep_{measure}.png", len(facets), columns, title, (max(width, 3.4), 2.8)
        ) as grid:
            for axes, facet in zip(grid, facets):
                part, marks = (np.atleast_2d(item[(..., *facet)].T) for item in (cube, status))
                image = axes.imshow(part, origin="lower", aspect="auto", cmap="viridis", norm=norm)
                for y, x in np.argwhere(~np.isin(marks, ["optimal", "fitted"])):
                    axes.text(
                        x,
                        y,
                        "x" if marks[y, x] == "infeasible" else "?",
                        ha="center",
                        va="center",
                        color="white" if np.isfinite(part[y, x]) else "black",
                    )
                axes.set_yticks([])
                for axis, name in zip((axes.xaxis, axes.yaxis), axes_names):
                    stride = -(-len(labels[name]) // 34)
                    axis.set_ticks(range(0, len(labels[name]), stride), labels[name][::stride])
                    axis.set_label_text(name.split(".")[-1])
                axes.tick_params(axis="x", labelrotation=90 * (max(map(len, labels[axes_names[0]])) > 4))
                axes.set_title(
                    ", ".join(
                        f"{name.split('.')[-1]} {labels[name][k]}" for name, k in zip(axes_names[2:], facet)
                    )
                )
            axes.figure.colorbar(image, ax=grid, label=measure, shrink=0.8)
