import gc
import os
import signal
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner

import powers_jax as pj
from powers_jax.cli import main

gc.set_threshold(100_000)  # JAX's caches make each full collection slow.
# A shell's background job ignores Ctrl-C, and the tests that press it would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """Workers, notebooks and child processes share what they compile, for this run only."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("TESTS_COMPILED", cache.name)
        os.environ["POWERS_JAX_CACHE"] = "off"
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


@pytest.fixture
def data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside test data, ../shared/data, is not here")
    return folder


@pytest.fixture
def float64():
    with pj.use_precision("float64"):
        yield


@pytest.fixture
def powers():
    """The command, in this process."""
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
