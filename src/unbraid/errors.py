"""The errors that a user is meant to see."""

from pathlib import Path


class InputError(Exception):
    """A file or a setting cannot be used. The command line prints the message and exits with status 2."""

    def __init__(self, source: Path | str, cause: str, remedy: str) -> None:
        super().__init__(source, cause, remedy)
        self.source = source
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}. {self.remedy}."


def beyond_limit(source: Path | str, what: str, limit: str, remedy: str) -> InputError:
    """For each limit in docs/limits.md."""
    return InputError(source, f"{what} is above the limit of {limit}", remedy)


class WorkerLostError(BaseException):
    """A worker process ended by itself. Like an interrupt, this is no outcome of a task, and ends the whole call."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        how = f"was killed by signal {-self.status}" if self.status < 0 else f"ended with status {self.status}"
        return f"a worker process {how}"
