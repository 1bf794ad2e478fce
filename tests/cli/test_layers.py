"""Imports point one way: the command line, the pipeline, the stages, the shared layers."""

import ast
from pathlib import Path

import unbraid

PACKAGE = Path(unbraid.__file__).parent
STAGES = {
    "convert", "trace4d", "demux", "open_search", "refine", "unimod_ptm", "percolate", "build_lib", "quantify",
    "report", "simulate", "across_runs", "de_novo",
}  # fmt: skip
SHARED = [
    "errors",
    "runtime",
    "chemistry",
    "settings",
    "tables",
    "formats",
    "peptides",
    "raw",
    "statistics",
    "models",
    "evidence",
    "results",
]
HEIGHTS = {
    name: height for height, name in enumerate([*SHARED, "stages", "view", "pipeline", "config", "cli", "__main__"])
}
HEIGHTS |= dict.fromkeys(STAGES, HEIGHTS["stages"])


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "unbraid" and name[1:])


def test_no_import_points_upwards_or_from_one_stage_to_another():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), part, path.name)
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
    }
    assert {part for source, part, _ in edges if source == "pipeline"} >= STAGES
    assert [edge for edge in edges if edge[0] != edge[1] and HEIGHTS.get(edge[1], -1) >= HEIGHTS.get(edge[0], 0)] == []


def test_few_modules_lie_loose():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py", "errors.py", "settings.py"}
