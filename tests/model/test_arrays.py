from itertools import pairwise

import numpy as np
import pytest

from relaxopf.model import arrays


@pytest.mark.parametrize("seed", range(10))
def test_runs_are_as_long_as_they_may_be(seed):
    sizes = np.random.default_rng(seed).integers(1, 14, 30).tolist()
    parts = [sizes[run] for run in arrays.runs(sizes, 12)]
    assert [size for part in parts for size in part] == sizes
    assert all(sum(part) <= 12 or len(part) == 1 for part in parts)
    assert all(sum(part) + later[0] > 12 for part, later in pairwise(parts))


@pytest.mark.parametrize("seed", range(10))
def test_peers_are_the_lines_that_agree(seed, monkeypatch):
    monkeypatch.setattr(arrays, "_PAIRS", 50)
    columns = np.random.default_rng(seed).integers(0, 3, (2, 40))
    found = [set(line) for _, others in arrays.peers(arrays.labels(*columns)) for line in others.tolist()]
    assert found == [set(np.flatnonzero((line == columns.T).all(axis=1))) for line in columns.T]
