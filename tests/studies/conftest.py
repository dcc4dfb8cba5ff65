import pytest

from panelweave.parts.registry import registry
from panelweave.studies.result import Study
from studies.toys import PARTS


@pytest.fixture(autouse=True)
def toy_parts():
    for part in PARTS:
        registry.register(part)
    yield
    for part in PARTS:
        registry.unregister(part)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the figures is most of the time of a small stored study."""
    monkeypatch.setattr(Study, "report", lambda self, path: path)
