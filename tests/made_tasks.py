"""Tasks for the tests of the pool. Another process must be able to import them."""

import logging
import os
import signal
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from unbraid.errors import InputError
from unbraid.runtime.files import written_whole
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order, is_helper

PATIENCE = 120  # seconds; only a fault makes a test wait


@dataclass(frozen=True)
class Table(Shared):
    values: np.ndarray


def meet(folder, count):
    """Returns once that many processes have come here."""
    (folder / f"process-{os.getpid()}").touch()
    deadline = time.monotonic() + PATIENCE
    while len(list(folder.glob("process-*"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def scaled(table, factor):
    return table.values * factor


def nested(folder, table, number):
    meet(folder, 3)
    return os.getpid(), sum(in_order(partial(scaled, table), range(number + 2)))


def in_helper(folder, act, _):
    meet(folder, 2)
    return act(folder) if is_helper() else None


def refuse(folder):
    raise InputError(folder, "it is damaged", "Mend it")


def warn(_):
    logging.getLogger("unbraid.made").warning("%s of the peaks are odd", "100%")


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def write_slowly(folder, number):
    with written_whole(folder / f"output-{number}") as unfinished:
        unfinished.touch()
        meet(folder, 2)
        time.sleep(PATIENCE)


def fail_on(failing, name):
    if name == failing:
        raise ValueError(name)
    return name


def counted_from(first):
    time.sleep(0.05)
    return np.arange(first, first + 600_000.0)


def slow_sum(values):
    time.sleep(0.05)
    return values.sum()
