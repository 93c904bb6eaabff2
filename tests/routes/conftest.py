import pytest


@pytest.fixture
def no_fallback(log):
    """Fail if the general route gave a fit, or one of its methods a refit."""
    yield
    assert log.routes and "general" not in log.routes and not {"downdate", "solver"} & set(log.refits)
