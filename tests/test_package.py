"""The package's shape, and the files that a release must go on opening."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import powers_jax as pj
from powers_jax.batching.runner import Runner

PACKAGE, STORED = Path(pj.__file__).parent, Path(__file__).parent / "stored"
LEVELS = {"mdp": 1, "parts": 2, "learners": 3, "adversaries": 3, "environments": 3, "readers": 3}
LEVELS |= {"simulation": 4, "compiler": 4, "batching": 5, "experiments": 6, "store": 7, "sweeps": 8}
LEVELS |= {"reports": 9, "studies": 10, "cli": 11, "__main__": 12}


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("powers_jax."):
                other = node.module.split(".")[1]
                assert other in {own} | {other} - set(LEVELS) or LEVELS[other] < LEVELS.get(
                    own, 0
                ), path


def test_the_store_only_stores():
    script = """if True:
        import importlib, pkgutil, sys, powers_jax.store as store
        for module in pkgutil.iter_modules(store.__path__, "powers_jax.store."):
            importlib.import_module(module.name)
        print(*(name.split(".")[1] for name in sys.modules if name.startswith("powers_jax.")))"""
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "store" in loaded and not loaded & {"batching", "compiler", "sweeps"}


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """if True:
        import os, sys, powers_jax.cli
        assert not {"jax", "numpy", "pandas", "matplotlib"} & set(sys.modules)
        import jax, matplotlib
        def settings():
            flags = jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision
            return flags, os.environ.get("XLA_FLAGS"), repr(dict.items(matplotlib.rcParams))
        before = settings()
        from powers_jax import *
        assert settings() == before and Powers and "matplotlib.pyplot" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.quick
def test_a_store_of_format_1_opens_and_resumes(tmp_path, monkeypatch):
    shutil.copytree(STORED / "sweep_1", folder := tmp_path / "sweep")
    (file := tmp_path / "experiment.toml").write_text(pj.load_results(folder).metadata["source"])
    monkeypatch.setattr(
        Runner, "advance", lambda *_: pytest.fail("a stored run was not recognised")
    )
    pj.run(pj.load_experiment(file), folder)
    assert (folder / "summary.csv").read_text() == (STORED / "sweep_1" / "summary.csv").read_text()


def test_the_random_streams_are_those_that_the_store_was_made_with():
    stored = pj.load_results(STORED / "sweep_1")
    learner = pj.Powers(beta_hat="0.001*theory", beta_tilde=0.1, beta_bar=0.1)
    options = {
        "episodes": 20,
        "seeds": 2,
        "adversary": pj.Independent(noise=0.5),
        "precision": "float64",
    }
    again = pj.run(pj.Experiment(pj.hard_instance(2, 3, base_probability=0.4), learner, **options))
    np.testing.assert_allclose(again.final("return")[0], stored.final("return")[0], atol=1e-9)


def test_policies_of_format_1_open():
    table = pj.load_policy(STORED / "table_policy_1.npz")
    lazy = pj.load_policy(STORED / "lazy_policy_1.npz", pj.continuous(2, grid=8))
    assert table.probabilities(0, 0).tolist() == pytest.approx([0.21361, 0.78639], abs=1e-4)
    assert lazy.probabilities(0, 0.3).tolist() == pytest.approx(
        [0.38749, 0.08397, 0.52854], abs=1e-4
    )
