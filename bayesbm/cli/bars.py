"""Progress on a terminal: messages as lines, and a bar for as long as long work lasts."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from bayesbm.progress import Report, Watcher


class Bars(Watcher):
    def __init__(self) -> None:
        super().__init__()
        # Messages hold users' names, which must not be read as markup.
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            *(BarColumn(), TaskProgressColumn(), TimeRemainingColumn()),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(self.format(record), soft_wrap=True)

    def close(self) -> None:
        """Stop any bar that is left, as an error can leave a loop unfinished."""
        if self._progress.tasks:
            self._progress.stop()
        super().close()

    @contextmanager
    def watch(self, description: str, total: float) -> Iterator[Report]:
        task = self._progress.add_task(description, total=total)
        self._progress.start()
        try:
            yield lambda done: self._progress.update(task, completed=done)
        finally:
            self._progress.remove_task(task)
            if not self._progress.tasks:
                self._progress.stop()
