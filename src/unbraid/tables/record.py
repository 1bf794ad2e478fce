"""run.json, the record of a study: the pipeline writes it, and the pages read it."""

import json
from pathlib import Path
from typing import Any

from unbraid.errors import InputError
from unbraid.runtime.files import read_text

RECORD_VERSION = 1


def read_record(path: Path | None) -> dict[str, Any]:
    try:
        record = json.loads(read_text(path)) if path else {"format_version": RECORD_VERSION}
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or "format_version" not in record:
        raise InputError(path or "", "this is not the record of a study", "Give the run.json that unbraid writes")
    if record["format_version"] != RECORD_VERSION:
        cause = f"its format is version {record['format_version']}, and {RECORD_VERSION} is known here"
        raise InputError(path or "", cause, "Use the unbraid that wrote it, or leave --run-json out")
    return record
