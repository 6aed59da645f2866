from pathlib import Path

import pytest
from click.testing import CliRunner

import powers_jax as pj
from powers_jax.cli import main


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
