"""Opening another program's SQLite file without touching it."""

import os
import sqlite3
from pathlib import Path
from urllib.parse import quote


def connect_immutable(path: Path) -> sqlite3.Connection:
    """The whole path is escaped, as SQLite refuses the host that a usual URI has for a network share."""
    return sqlite3.connect(f"file:{quote(os.fsencode(path), safe='')}?immutable=1", uri=True)
