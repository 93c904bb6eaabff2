import pytest


@pytest.fixture
def no_fallback(monkeypatch):
    """Fail if the general route's solver runs, for a fit or for a refit."""

    def refuse(*_):
        raise AssertionError("the general route ran")

    for name in ("general.fits", "general._solved", "general.downdate.started"):
        monkeypatch.setattr(f"alojax._routes.{name}", refuse)
