import pytest


@pytest.fixture
def headless():
    """Keep "human" rendering from opening windows on the machine that runs the tests."""
    pytest.importorskip("matplotlib").use("agg")
