import os

# The tests' arrays are tiny, so their time is compilation.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest
from logs import logged

from alojax._fast.plan import without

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


@pytest.fixture
def log():
    with logged() as handler:
        yield handler


@pytest.fixture
def general_route():
    """No faster route applies, nor its refits."""
    with without("lasso", "ridge", "svm", "kinks", "near kinks", "working set", "lockstep", "walk"):
        yield


@pytest.fixture(params=["first", pytest.param("general", marks=pytest.mark.slow)])
def either_route(request):
    """The route that a user's call takes, and then the general one."""
    if request.param == "general":
        request.getfixturevalue("general_route")
