"""Run benchmarks by name, or all but the slow `calibration`, and print each as a Markdown table."""

import importlib
import os
import platform
import sys

NAMES = ["gradient", "process", "policy", "trajectories", "growth", "line_list", "sweep", "calibration"]

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    chosen = sys.argv[1:] or NAMES[:-1]
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"No benchmark {unknown.pop()}. Choose from: {' '.join(NAMES)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    for name in chosen:
        module = importlib.import_module(f"bench_{name}")
        rows = list(module.run())
        print(f"\n## {module.__doc__.splitlines()[0]}\n")
        for row in [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]:
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
