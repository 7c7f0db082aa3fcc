"""A large file that must be refused is not parsed whole, and little is kept of a wide one."""

import pytest
from series_files import HEADER, actual, stamps_from

import relaxopf
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers import size

HEAD = "wind_ws1_mw,wind_ws2_mw,beta_ws1,beta_ws2,slack_voltage_pu"


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(size, "_LARGE_BYTES", 250_000)


def with_a_flaw(lines, end="\n"):
    """A parser that reaches the middle stops there, with another message."""
    return end.join([*lines[: len(lines) // 2], "1,1,1,1,1,1,1,1", *lines[len(lines) // 2 + 1 :]]) + end


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
@pytest.mark.parametrize(
    ("head", "caps", "words"),
    [
        (HEAD, Caps(samples=59_999), "60,000 samples is above"),
        (HEAD, Caps(rows=1000), "at least .* rows a table is above"),
        (HEAD.replace("beta_ws2", "other"), Caps(rows=1000), "no column beta_ws2"),
    ],
)
def test_controls_are_counted_first(head, caps, words, encoding, end, tmp_path):
    lines = ["Run 1", head, *(f"{line / 1e4:.4f},4,1,1,1.0" for line in range(60_000))]
    (path := tmp_path / "mine.csv").write_bytes((with_a_flaw(lines, end) + f",,{end}# 1").encode(encoding))
    with pytest.raises(InputError, match=words):
        relaxopf.judge("paper-case2", path, caps=caps)


def test_controls_at_the_limit_are_judged(tmp_path):
    (path := tmp_path / "mine.csv").write_text(f"{HEAD},note\n" + f"3,4,1,1,1.0,{'x' * 3000}\n\n" * 100)
    assert len(relaxopf.judge("paper-case2", path, caps=Caps(samples=100, rows=1)).rows) == 100


def test_a_series_is_measured_by_its_ends(read):
    lines = [HEADER, *(f"{stamp},1,2" for stamp in stamps_from(count=30_000))]
    with pytest.raises(InputError, match="30,000 samples is above"):
        read(with_a_flaw(lines), caps=Caps(samples=29_999))
    with pytest.raises(InputError, match="no column 'Süd_actual_mw'"):
        read(with_a_flaw(lines).replace("Süd_actual", "other"))
    assert read("\n".join(lines), caps=Caps(samples=30_000)).count == 15_000
    assert read("\n".join(lines), caps=Caps(samples=288), date="2024-07-01").count == 144


@pytest.mark.parametrize("column", ["power", 203])
def test_a_wide_series_may_pass_the_default_size(read, column, monkeypatch):
    monkeypatch.setattr(Caps, "file_mb", 0.25)
    unused = ",".join(["123.456789"] * 100)
    lines = [f"{unused},{stamp},A,{unused},{at / 100}" for at, stamp in enumerate(stamps_from(count=200))]
    head = ",".join([*(f"a{n}" for n in range(100)), "time", "unit", *(f"b{n}" for n in range(100)), "power"])
    text = "\n".join([head, *lines])
    series = {
        "forecast": "persistence",
        "columns": {"Süd_actual_mw": {"column": column, "where": {"102": "A"}}},
    }
    assert actual(read(text, series, caps=Caps(file_mb=0.25))) == [at / 100 for at in range(200)]
    with pytest.raises(InputError, match="--max-file-mb"):
        read(text, series, caps=Caps(file_mb=0.24))
