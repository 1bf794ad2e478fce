import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from unbraid.runtime.databases import connect_immutable


@pytest.mark.parametrize("name", [r"\\nas\runs\a.tdf", "a #1 100%41 \u03b1?.tdf"])
def test_sqlite_gets_the_path_as_it_is_written(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with closing(sqlite3.connect(name)) as database:
        database.execute("CREATE TABLE Frames (Id)")
    with closing(connect_immutable(Path(name))) as database:
        assert database.execute("SELECT name FROM sqlite_master").fetchall() == [("Frames",)]
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            database.execute("DROP TABLE Frames")
