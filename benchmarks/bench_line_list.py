"""`cases` on a line list"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import Row, duration, process

STUDY = """format = 1
data = { file = "cases.csv", start = 2020-03-01, end = 2020-12-31, date = "onset", where = { state = "02" } }
observe.cases = { counts = "rows" }
"""


def write(path: Path, millions: int) -> int:
    """Returns the number of rows that the study selects."""
    import numpy as np

    rng, selected = np.random.default_rng(1), 0
    with path.open("w") as file:
        file.write("id,state,sex,age,onset,notified\n")
        for block in range(10 * millions):
            states, moments = rng.integers(1, 33, 100_000), rng.integers(0, 306 * 86400, 100_000)
            times = (np.datetime64("2020-03-01T00:00:00") + moments).astype(str)
            file.writelines(
                f'{block}-{k},"{s:02}",{"FM"[k % 2]},{k % 90},{t},{t[:10]}\n'
                for k, (s, t) in enumerate(zip(states.tolist(), times.tolist()))
            )
            selected += int(np.sum(states == 2))
    return selected


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        study, cases = Path(folder, "study.toml"), Path(folder, "cases.csv")
        study.write_text(STUDY)
        for millions in (1, 10):
            expected = write(cases, millions)
            time, memory, output = process("-m", "vaxplan", "cases", study)
            assert (
                sum(int(line.split(",")[3]) for line in output.splitlines() if line.startswith("cases,"))
                == expected
            )
            yield {
                "rows": f"{millions} million",
                "file": f"{cases.stat().st_size / 1e6:.0f} MB",
                "time": duration(time),
                "peak memory": f"{memory:.0f} MB",
            }
