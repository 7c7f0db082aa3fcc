import pytest
from series_files import BASE, FEEDER41

from relaxopf.readers.series.read import read_series
from relaxopf.study.load import load_study


@pytest.fixture
def read(tmp_path):
    """Reads a text as the series of a study with one station."""

    def read(text, series=None, study=None, encoding="utf-8", **options):
        (tmp_path / "wind.csv").write_bytes(text.encode(encoding))
        document = BASE | {"series": series or {}} | (study or {})
        return read_series(tmp_path / "wind.csv", load_study(document, network=FEEDER41), **options)

    return read
