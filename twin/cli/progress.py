"""Progress through stages that follow one another, on standard error."""

from typing import Self

from rich.console import Console
from rich.progress import Progress

from twin.cli.output import say


class Bars:
    """A bar for the stage in hand on a terminal. Elsewhere, a line at each tenth of the way."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar: Progress | None = None
        self._said = ("", 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if not self._console.is_terminal:
            if (now := (stage, 10 * done // total)) != self._said:
                self._said = now
                say(f"{stage} [{'#' * now[1]:10}] {done / total:.0%}", err=True)
            return
        if self._bar is None:
            self._bar = Progress(console=self._console, refresh_per_second=4)
            self._bar.add_task(stage)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=stage, completed=done, total=total)
        if done >= total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
