import csv
import json

import numpy as np
import pytest
from helpers import SMALL_FILE, run, small_mdp

import powers_jax as pj
from powers_jax.experiments.experiment import sweep_of
from powers_jax.experiments.presets import presets
from powers_jax.sweeps.planning import plan_of


@pytest.fixture
def write(tmp_path):
    def write(content, name="experiment.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def keys(experiment):
    return [setting["key"] for setting in plan_of(sweep_of(experiment)).manifest["settings"]]


@pytest.mark.quick
def test_run_writes_the_summary_that_python_gives(powers, write, tmp_path):
    assert powers("run", write(SMALL_FILE), "--out", tmp_path / "out").exit_code == 0
    rows = list(csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines()))
    final = run(
        small_mdp(), [pj.Oppo(beta=0.3), pj.Oppo(beta=1), pj.Random()], episodes=40, seeds=6
    ).final()
    described = [(row["learner"], row["beta"], row["seeds"]) for row in rows]
    assert described == [("oppo", "0.3", "6"), ("oppo", "1.0", "6"), ("random", "", "6")]
    assert [float(row["regret_mean"]) for row in rows] == pytest.approx(final.mean(1))
    assert [float(row["regret_se"]) for row in rows] == pytest.approx(final.std(1, ddof=1) / 6**0.5)


def test_check_sizes_the_experiment(powers, write):
    found = json.loads(
        powers("check", write(SMALL_FILE.replace("40", "[40, 1e3]")), "--json").stdout
    )
    assert (found["optimal_value"], found["uniform_value"]) == (
        small_mdp().optimal_value,
        small_mdp().uniform_value,
    )
    assert (found["runs"], found["steps"], found["compilations"]) == (36, 18 * 3 * 1040, 2)
    assert "compilations: 2" in powers("check", write(SMALL_FILE)).stdout


@pytest.mark.parametrize(
    "content",
    [
        SMALL_FILE.encode("utf-8-sig"),
        SMALL_FILE.replace("\n", "\r\n").encode("utf-16"),
        ("# Größe\n" + SMALL_FILE).encode("cp1252"),
        SMALL_FILE.upper(),
        SMALL_FILE.replace(" = ", "\xa0= "),
    ],
)
def test_files_as_notepad_saves_them(write, content):
    assert keys(pj.load_experiment(write(content))) == keys(pj.load_experiment(write(SMALL_FILE)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("episodes", "epsiodes", "unknown key 'epsiodes'; did you mean 'episodes'?"),
        ("beta =", "bta =", "[[learners]] 1: unknown key 'bta'; did you mean 'beta'?"),
        ('"oppo"', '"opo"', "did you mean 'oppo'?"),
        ('kind = "random"\n', "", "[[learners]] 2: the key 'kind' is missing"),
        ("episodes = 40", "", "'episodes' is missing"),
        ("episodes = 40", "episodes = 0", "episodes = 0"),
        ("episodes = 40", "episodes = true", "episodes = True"),
        ("seeds = 6", "seeds = [1, 1]", "twice"),
        ("seeds = 6", "seeds = 10000000000", "the limit is 10,000,000"),
        ("[0.3, 1.0]", "[]", "beta is an empty list"),
        ("[0.3, 1.0]", "0,3", "decimal point"),
        ("[0.3, 1.0]", "nan", "beta = nan"),
        ("[0.3, 1.0]", "1\nregularization = -1", "regularization = -1"),
        ("[0.3, 1.0]", "{ log_uniform = [1, 2] }", "`samples`"),
        (
            "[0.3, 1.0]",
            "{ log_grid = [1, 2, 999] }\ndelta = { log_grid = [0.1, 0.2, 999] }",
            "998,001 settings",
        ),
        ('"oppo"', "“oppo”", "straight quotes"),
        ("states = 3", "states = 3000000", "too large"),
        ('"oppo"', '"absent.py:Mine"', "no such file"),
        ("[mdp]", '[rewards]\nkind = "file"\npath = "none.npy"\n[mdp]', "none.npy: no such file"),
        ("[mdp]", '[rewards]\nkind = "file"\n[mdp]', "'path' is missing"),
        ("[mdp]", '[tune]\nmethod = "best"\n[mdp]', "[tune]: method = 'best'"),
    ],
)
def test_mistakes_exit_2_before_anything_is_written(powers, write, tmp_path, old, new, message):
    result = powers("run", write(SMALL_FILE.replace(old, new)), "--out", tmp_path / "out")
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert len(result.stderr) < 400 and not (tmp_path / "out").exists()


def test_limits_of_file_size_and_memory(powers, write, tmp_path):
    assert "the limit is 10 MB" in powers("check", write(SMALL_FILE + "#" * 10**7)).stderr
    result = powers("run", write(SMALL_FILE), "--out", tmp_path, "--memory-gb", 1e-7)
    assert result.exit_code == 2 and "one run of oppo needs about" in result.stderr


def test_paths_are_relative_to_the_file_and_inputs_are_hashed(write, tmp_path):
    write("s,a,next,p,r\nx,0,x,1,3\nx,1,x,1,5\n", "mdp.csv")
    np.save(tmp_path / "rewards.npy", np.array([[[[2.0, 9.0]]], [[[4.0, 3.0]]]]))
    text = """episodes = 5
        seeds = 2
        mdp = { kind = "file", path = "mdp.csv", horizon = 1, start = "x" }
        rewards = { kind = "file", path = "rewards.npy" }
        learners = [{ kind = "random" }]"""
    results = pj.run(pj.load_experiment(write(text)), progress=False)
    assert results.final() == pytest.approx(3 * 3.5 - 2 * 0.5)
    assert set(results.metadata["inputs"]) == {
        str(tmp_path / n) for n in ("mdp.csv", "rewards.npy")
    }
    assert results.settings().loc[0, "mdp.support"] == "known"


def test_axes_over_the_problem(write):
    text = """episodes = [50, 200]
        mdp = { kind = "hard_instance", dim = 3, horizon = [4, 5], gap = "theory", signs = [1, -1] }
        rewards = [{ kind = "switching", period = [5, 9] }, { kind = "fixed" }]
        learners = [{ kind = "random" }]"""
    problems = [setting.problem for setting in sweep_of(pj.load_experiment(write(text))).settings]
    assert [p.episodes for p in problems] == [50, 200] * 6
    assert [p.mdp.horizon for p in problems] == [4] * 6 + [5] * 6
    assert [p.mdp.theta_bound - 1 for p in problems[:2]] == pytest.approx(
        [2 * (0.05 / 32 / k) ** 0.5 for k in (50, 200)]
    )


def test_random_search_is_log_uniform_and_extends(write):
    def drawn(samples):
        learners = pj.grid(
            pj.Oppo, beta=pj.LogUniform(0.01, 100), delta=[0.1, 0.2], samples=samples
        )
        return learners, np.log10([learner.beta.constant for learner in learners[::2]])

    assert np.histogram(drawn(800)[1], 4, (-2, 2))[0] == pytest.approx(200, abs=45)
    np.testing.assert_array_equal(drawn(5)[1], drawn(9)[1][:5])
    search = "{ log_uniform = [0.01, 100] }\ndelta = [0.1, 0.2]\nsamples = 5"
    from_file = pj.load_experiment(write(SMALL_FILE.replace("[0.3, 1.0]", search)))
    assert keys(from_file)[:-1] == keys(pj.Experiment(small_mdp(), drawn(5)[0], episodes=40))


@pytest.mark.parametrize("name", presets())
def test_presets_load(name):
    assert len(set(keys(pj.load_experiment(name)))) > 1


def test_presets_overrides_and_the_time_estimate(powers, write, tmp_path):
    assert all(name in powers("presets").stdout for name in presets())
    assert "did you mean 'paper'" in powers("presets", "papre").stderr
    assert keys(pj.load_experiment(write(powers("presets", "continuous").stdout))) == keys(
        pj.load_experiment("continuous")
    )
    assert (
        powers(
            "run", write(SMALL_FILE), "--out", tmp_path / "out", "--seeds", 3, "--episodes", 7
        ).exit_code
        == 0
    )
    summary = pj.load_results(tmp_path / "out").summary()
    assert (set(summary.seeds), set(summary.episodes)) == ({3}, {7})
    assert "going by a short trial" in powers("check", write(SMALL_FILE)).stdout
    assert "seconds" not in json.loads(
        powers("check", write(SMALL_FILE), "--json", "--no-trial").stdout
    )
