"""The project's CSV files, against the standard library's reader."""

import csv
import io

import numpy as np
from hypothesis import given, settings, strategies as st

from relaxopf.results.files import _split, csv_text

ODD = st.text('ab ,"\r\n\x0b;é', max_size=6)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(ODD.map("x".__add__), st.floats(), st.floats(), st.integers(-9, 9)), max_size=5))
def test_every_cell_reads_back(lines):
    words, first, second, whole = ([line[at] for line in lines] for at in range(4))
    columns = {"a,b": words, "x": np.array(first), "y": np.array(second), "n": np.array(whole, int)}
    header, *read = csv.reader(io.StringIO(csv_text(columns), newline=""))
    assert header == list(columns)
    assert read == [["" if cell != cell else str(cell) for cell in line] for line in lines]


def test_an_empty_cell_alone_is_no_blank_line():
    assert csv_text({"x": np.array([np.nan, -0.0, 0.0])}) == 'x\n""\n-0.0\n0.0\n'


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("ab,\n\n\x0b ", max_size=12) | ODD)
def test_lines_are_split_as_the_standard_reader_does(text):
    assert list(_split(text)) == list(csv.reader(io.StringIO(text, newline="")))
