"""Looking at the first stretch of a stream of scans without using it up."""

from collections.abc import Iterator

from unbraid.tables.scan import Scan

SAMPLE_SCANS = 8_000  # several cycles of the longest schemes
SAMPLE_PEAKS = 20_000_000
FEWEST_SAMPLE_SCANS = 200


def look_ahead(scans: Iterator[Scan], most: int = SAMPLE_SCANS) -> tuple[list[Scan], Iterator[Scan]]:
    """A sample, and the whole stream again. The sample empties as the stream passes it, to free its memory."""
    sample = []
    fragment_scans = 0
    peaks = 0
    for scan in scans:
        sample.append(scan)
        fragment_scans += scan.level == 2
        peaks += len(scan.mz)
        if len(sample) >= most or peaks >= SAMPLE_PEAKS * (1 if fragment_scans >= FEWEST_SAMPLE_SCANS else 3):
            break
    return sample, _replay(sample, scans)


def _replay(sample: list[Scan], rest: Iterator[Scan]) -> Iterator[Scan]:
    sample.reverse()
    while sample:
        yield sample.pop()
    yield from rest
