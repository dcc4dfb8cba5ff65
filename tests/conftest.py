import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Named data sets are read from there, so that no test needs a network.
os.environ["PANELWEAVE_DATA"] = str(SHARED / "data")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values beside the checkout."""
    if not (SHARED / "data").is_dir():
        reason = "the real data sets are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED
