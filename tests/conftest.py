import collections
import logging
import os

# The tests' arrays are tiny, so their time is compilation.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest

from alojax._fast import routes as _routes
from alojax._fast.refits import table

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def compilations():
    """A list that gains the name of each program that XLA compiles."""
    seen = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


class Log(logging.Handler):
    """The routes that gave fits, those that fell back, and how many folds each method refitted."""

    def __init__(self):
        super().__init__()
        self.routes, self.fallbacks, self.refits = set(), set(), collections.Counter()

    def emit(self, record):
        self.routes |= {record.route} if hasattr(record, "route") else set()
        self.fallbacks |= {record.fallback} if hasattr(record, "fallback") else set()
        if getattr(record, "done", 0):
            self.refits[record.refit] += record.done


@pytest.fixture
def log(caplog):
    logger, handler = logging.getLogger("alojax"), Log()
    caplog.set_level(logging.DEBUG, "alojax")
    logger.addHandler(handler)
    yield handler
    logger.removeHandler(handler)


@pytest.fixture
def general_route(monkeypatch):
    """No faster route applies, nor its refits."""
    monkeypatch.setattr(_routes, "ROUTES", [_routes.GENERAL])
    monkeypatch.setattr("alojax._fast.working_set.job.applies", lambda _: False)
    general = [method for method in table.METHODS if not method.name.endswith(("walk", "kinks", "unmoved"))]
    monkeypatch.setattr(table, "METHODS", general)


@pytest.fixture(params=["first", pytest.param("general", marks=pytest.mark.slow)])
def either_route(request):
    """The route that a user's call takes, and then the general one."""
    if request.param == "general":
        request.getfixturevalue("general_route")
