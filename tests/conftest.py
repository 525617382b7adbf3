import os
from pathlib import Path

import hypothesis
import jax
import pytest
import settings  # noqa: F401

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimized():
    """Compiles as users do. Code that is already compiled is reused, so use new shapes."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def data_folder(optimized):
    if "HYBRID_OPTAX_DATA" not in os.environ:
        pytest.skip("HYBRID_OPTAX_DATA does not name a folder of LIBSVM files")
    return Path(os.environ["HYBRID_OPTAX_DATA"])


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
