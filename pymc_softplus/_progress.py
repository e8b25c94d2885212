"""A progress bar that appears in a terminal or a notebook once a task has taken a while."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Seconds before a bar appears, so that quick tasks show none
_PATIENCE = 2.0
# Seconds between two paintings of a bar
_REFRESH_INTERVAL = 0.1
# Whether an enclosing task has the bar
_is_taken: ContextVar[bool] = ContextVar("progress_is_taken", default=False)


class _Bar:
    """A count of steps, which the task advances and another thread shows."""

    def __init__(self, label: str, steps: int | None) -> None:
        self.label = label
        self.steps = steps
        self.done = 0
        self.finished = threading.Event()

    def advance(self) -> None:
        self.done += 1

    def show(self) -> None:
        if self.finished.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        if not (console.is_interactive or console.is_jupyter):
            return
        with Progress(
            console=console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            auto_refresh=False,
        ) as display:
            task = display.add_task(self.label, total=self.steps, completed=self.done)
            while not self.finished.wait(_REFRESH_INTERVAL):
                display.update(task, completed=self.done, refresh=True)


@contextmanager
def progress(
    label: str, steps: int | None = None, is_wanted: bool = True
) -> Iterator[Callable[[], None]]:
    """Give a function to call after each step. Tasks inside this one show no bars of their own."""
    bar = _Bar(label, steps)
    painter = threading.Thread(target=bar.show, daemon=True)
    is_shown = is_wanted and not _is_taken.get()
    if is_shown:
        painter.start()
    token = _is_taken.set(True)
    try:
        yield bar.advance
    finally:
        _is_taken.reset(token)
        bar.finished.set()
        if is_shown:
            painter.join()
