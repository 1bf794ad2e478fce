"""Progress of a long step: a bar on a terminal, and a log line now and then elsewhere."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from unbraid.runtime.journal import LOGGER, Journal
from unbraid.runtime.tasks import is_helper

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 15
log = logging.getLogger(__name__)


def _is_wanted() -> bool:
    """Not with --quiet, where only the journal takes such lines."""
    handlers = [own for own in LOGGER.handlers if not isinstance(own, Journal)]
    return log.isEnabledFor(logging.INFO) and all(own.level <= logging.INFO for own in handlers)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Pass `items` through, showing how many of `total` are done."""
    if not is_helper() and sys.stderr.isatty() and _is_wanted():  # several bars would clash
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            yield from bar.track(items, total=total, description=escape(description))
        return
    last_line = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last_line > SECONDS_BETWEEN_LINES:
            log.info("%s: %s", description, f"{done / total:.0%}" if total else f"{done:,}")
            last_line = time.monotonic()
