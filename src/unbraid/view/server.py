"""The web application. It only reads, and answers only on this machine."""

import logging
import socket
import threading
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlencode

from flask import Flask, Response, render_template, request, send_file
from werkzeug.serving import make_server

from unbraid import __version__
from unbraid.errors import InputError
from unbraid.report.findings import Findings
from unbraid.report.raw_signal import peptide_of
from unbraid.runtime.paths import takes_text_paths
from unbraid.tables.tsv import tsv_lines
from unbraid.view.blocks import SHOWN_ROWS, Link, Note, NotFound, Page, Table, address
from unbraid.view.precursor_page import precursor
from unbraid.view.protein_pages import peptide, protein
from unbraid.view.published import Published
from unbraid.view.study_pages import changes, overview, search, shifts

LOOPBACK = "127.0.0.1"
PAGES = {"": overview} | {page.__name__: page for page in (search, changes, shifts, protein, peptide, precursor)}
MOST_ROWS = 2000  # of a table in a page; a budget
# Plotly styles its elements itself, and makes its SVG files through a blob.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)


def _plotly() -> Path:
    """Its Python half is slow to import, and is not needed."""
    spec = find_spec("plotly")
    if not (spec and spec.origin):
        raise InputError("unbraid view", "the package plotly is not installed", "Run `pip install plotly`")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _report(folder: Path) -> Path | None:
    """Not if it is a link that leads out of the results."""
    path = (folder / "report.html").resolve()
    return path if path.is_file() and path.is_relative_to(folder.resolve()) else None


def _rendered(published: Published, page: Page) -> str:
    menu = [Link("Overview", address("")), Link("Changes", address("changes")), Link("Mass shifts", address("shifts"))]
    menu += [Link("Report", "/report.html")] if _report(published.findings.folder) else []
    rows = min(max(request.args.get("rows", SHOWN_ROWS, int), 1), MOST_ROWS)

    def here(**changed: object) -> str:
        return f"{request.path}?{urlencode(request.args.to_dict() | changed)}"

    known = {"most_rows": MOST_ROWS, "version": __version__, "typed": request.args.get("q", "")}
    return render_template("page.html", page=page, menu=menu, rows=rows, here=here, **known)


def _table(page: Page, title: str) -> Response:
    for block in page.blocks:
        if isinstance(block, Table) and block.title == title:
            saved = {"Content-Disposition": "attachment; filename=unbraid.tsv"}
            return Response(tsv_lines(block.rows, header=True), headers=saved, mimetype="text/tab-separated-values")
    raise NotFound(f"This page has no table '{title}'")


def application(published: Published) -> Flask:
    app = Flask(__name__)
    app.config["TRUSTED_HOSTS"] = [LOOPBACK, "localhost"]  # or a site could have its own name resolve to this machine
    plotly = _plotly()
    busy = threading.Lock()  # one page at a time, as they share open files

    @app.get("/", defaults={"name": ""})
    @app.get("/<path:name>")
    def page(name: str) -> Response | str | tuple[str, int]:
        try:
            if name == "report.html" and (report := _report(published.findings.folder)):
                return send_file(report)
            if name not in PAGES:
                raise NotFound("There is no such page")
            with busy:
                made = PAGES[name](published, request.args)
            return _table(made, request.args["tsv"]) if "tsv" in request.args else _rendered(published, made)
        except NotFound as error:
            return _rendered(published, Page("Not found", "", [Note(f"{error}.", "Try the search above.")])), 404
        except InputError as error:
            return _rendered(published, Page("A file cannot be read", "", [Note(str(error))])), 500

    @app.get("/plotly.js")
    def plotting() -> Response:
        return send_file(plotly, max_age=3600)

    @app.after_request
    def guarded(response: Response) -> Response:
        # The report has a policy of its own.
        response.headers["Content-Security-Policy"] = (
            "frame-ancestors 'none'" if request.path == "/report.html" else POLICY
        )
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
        return response

    return app


def _load_kernels(findings: Findings) -> None:
    """Those that the first precursor would wait for."""
    with suppress(InputError):  # its page will say so
        _ = [peptide_of(findings, 0)[0].ions] if len(findings.precursors) else []


@takes_text_paths
def view(
    folder: Path,
    *,
    port: int = 0,
    stores: Sequence[Path] = (),
    browser: bool = True,
    announce: Callable[[str], object] = print,
) -> None:
    """Serve the results in `folder` until the process is interrupted. Port 0 is any that is free."""
    published = Published(Findings(folder, stores))
    app = application(published)
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(
            "--port", f"{port} cannot be used ({error.strerror})", "Give another, or leave it out"
        ) from None
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with listener:
        _ = published.protein_texts, published.precursor_texts
        server = make_server(LOOPBACK, 0, app, threaded=True, fd=listener.fileno())
        announce(url := f"http://{LOOPBACK}:{listener.getsockname()[1]}/")
        threading.Thread(target=_load_kernels, args=(published.findings,), daemon=True).start()
        if browser:
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        server.serve_forever()
