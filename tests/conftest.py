import os
import shutil
import tomllib
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the suite already runs in several processes

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files that the project may not ship."""
    if not (SHARED / "pglib").is_dir():
        pytest.skip("needs PGLib's cases and the BPA series in ../shared, which the project may not ship")
    return SHARED


@pytest.fixture(scope="session")
def studies(tmp_path_factory):
    """A copy of tests/studies, with each MATPOWER case beside the studies that name it."""
    from cases import MATPOWER  # it imports numpy, which must find the setting above

    folder = shutil.copytree(Path(__file__).parent / "studies", tmp_path_factory.mktemp("copy") / "studies")
    for study in folder.rglob("*.toml"):
        name = tomllib.loads(study.read_text())["network"]
        if name.startswith("case"):
            case = (MATPOWER / name.replace("_closed", "")).read_bytes()
            study.with_name(name).write_bytes(case + b"\nmpc.branch(:, 11) = 1;\n" * ("_closed" in name))
    return folder
