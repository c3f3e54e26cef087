"""`sweep` as a whole process, with the fit already made"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from measure import Row, duration, process


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        fitted, out = Path(folder, "fitted"), Path(folder, "out")
        process("-m", "vaxplan", "calibrate", "sage", "--no-plots", "--out", fitted)
        cases = [("the report's 243 scenarios", workers, []) for workers in (1, 2)]
        for count in (100, 1000):
            axis = f"campaign.parameters.efficacy={np.linspace(0.1, 0.9, count).round(5).tolist()}"
            cases.append((f"{count:,} efficacies", 2, ["--grid", axis]))
        for name, workers, grid in cases:
            shutil.copytree(fitted, out)
            time, memory, output = process(
                "-m", "vaxplan", "sweep", "sage", "--no-plots", "--out", out, "--workers", workers, *grid
            )
            assert "failed" not in output and "invalid" not in output, output
            shutil.rmtree(out)
            yield {
                "grid": name,
                "workers": workers,
                "time": duration(time),
                "largest process": f"{memory:.0f} MB",
            }
