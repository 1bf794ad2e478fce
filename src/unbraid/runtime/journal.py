"""Keeping what is logged, for unbraid.log and for the report's warnings."""

import logging
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

LOGGER = logging.getLogger("unbraid")


def log_line(record: logging.LogRecord, clock: str) -> str:
    warning = "warning: " if record.levelno >= logging.WARNING else ""
    return f"{logging.Formatter().formatTime(record, clock)} {warning}{record.getMessage()}"


class Journal(logging.Handler):
    def __init__(self, thread: int | None) -> None:
        super().__init__()
        self._thread = thread
        self._path: Path | None = None
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if self._thread in (None, record.thread):
            self.add(log_line(record, "%Y-%m-%d %H:%M:%S"))
            self.warnings += [record.getMessage()] if record.levelno >= logging.WARNING else []

    def add(self, line: str) -> None:
        self.lines.append(line)
        if self._path:
            # A disk that is full is told by the stage that meets it.
            with suppress(OSError), self._path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.write(line + "\n")

    def write_to(self, path: Path) -> None:
        """After what earlier calls have left there, as a repeated call rests on their stages."""
        if self._path == path:
            return
        held, self.lines = self.lines, []
        self._path = path
        for line in held:
            self.add(line)


@contextmanager
def _attached(journal: Journal) -> Iterator[Journal]:
    LOGGER.addHandler(journal)
    try:
        yield journal
    finally:
        LOGGER.removeHandler(journal)


@contextmanager
def journal_of_call() -> Iterator[Journal]:
    """Of this process and its workers. A block inside another shares its journal."""
    if outer := [own for own in LOGGER.handlers if isinstance(own, Journal) and own._thread is None]:
        yield outer[0]
        return
    with _attached(Journal(None)) as journal:
        try:
            yield journal
        except BaseException as error:
            journal.add(f"error: {str(error) or type(error).__name__}")
            raise


def journal_of_thread() -> AbstractContextManager[Journal]:
    """Without the lines of other steps, which the workers send to another thread."""
    return _attached(Journal(threading.get_ident()))
