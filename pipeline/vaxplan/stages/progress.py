"""Progress bars and remarks, on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    shown: bool

    def say(self, text: str) -> None:
        if self.shown:
            print(text, file=sys.stderr)

    @contextmanager
    def track(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        """Yields a function to call after each unit of work."""
        if not (self.shown and sys.stderr.isatty()):
            self.say(f"{label} ...")
            yield lambda: None
            return
        from rich import progress
        from rich.console import Console
        from rich.markup import escape

        columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
        with progress.Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task(escape(label), total=total)
            yield lambda: bar.advance(task)
