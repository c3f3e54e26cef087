"""`reproduce`: run the groups, and judge each value against its tolerance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vaxplan.errors import InputError, suggest
from vaxplan.published.groups import GROUPS, Bench, shipped
from vaxplan.reporting.result import RECORDS, Result
from vaxplan.stages.progress import Progress
from vaxplan.stages.store import Folder, provenance, write_csv, write_json
from vaxplan.wording import listing


def reproduce(
    out: Path, only: Sequence[str], overrides: Mapping[str, Any], solver: str, shown: bool, plots: bool
) -> Result:
    for name in only:
        if name not in GROUPS:
            raise InputError(f'There is no group "{name}" to reproduce. {suggest(name, GROUPS)}')
    about = provenance(shipped("sage", overrides).source)
    folder, progress, rows = Folder(out), Progress(shown), []
    with (
        folder.locked(progress),
        folder.writing("reproduce", "") as scratch,
        folder.writing("reproduce-plots", "") as figures,
    ):
        bench = Bench(out / "cases", figures if plots else None, solver, overrides)
        for name in only or GROUPS:
            progress.say(f"Reproducing {name} ...")
            rows += [{"group": name, **row.judge()} for row in GROUPS[name](bench)]
        judged = [row for row in rows if row["ok"] is not None]
        outside = [f"{row['group']} {row['case']} ({row['quantity']})" for row in judged if not row["ok"]]
        finding = (
            f"{len(judged) - len(outside)} of {len(judged)} values are within their tolerance; "
            f"{len(rows) - len(judged)} others have none to be held to."
        )
        warnings = [f"Outside tolerance: {listing(outside)}."] if outside else []
        write_csv(scratch / "reproduce.csv", rows)
        write_json(
            scratch / RECORDS["reproduce"],
            {
                "passed": not outside,
                "table": rows,
                "findings": [finding],
                "warnings": warnings,
                "provenance": about,
            },
        )
    return Result(out, "reproduce")
