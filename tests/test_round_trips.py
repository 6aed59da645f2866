"""Random MDPs and series, written in every form that is read, with and without a stray part."""

import itertools
import json
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import powers_jax as pj

HORIZON, SEEDS = 6, range(3)


class Model:
    """Probabilities are eighths, so that a log can hold them. The last state is terminal."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        states, actions = int(random.integers(4, 6)), int(random.integers(2, 4))
        self.mask = random.random((states, actions)) < 0.7
        self.mask[:, 0], self.mask[0], self.mask[1, 1], self.mask[-1] = True, True, False, False
        self.counts = random.multinomial(8 - states, np.full(states, 1 / states), self.mask.shape)
        self.counts[..., -1] += 1
        self.counts[..., :-1] += random.multinomial(
            states - 1, np.full(states - 1, 1 / (states - 1)), self.mask.shape
        )
        self.counts *= self.mask[..., None]
        self.costs = random.integers(1, 200, self.counts.shape) * (self.counts > 0)
        self.P, self.R = self.counts / 8, -(self.counts / 8 * self.costs).sum(2)
        self.final = np.arange(states) == states - 1
        # What masks and flags must hide: rows that pay well.
        self.full_P = np.where(self.mask[..., None], self.P, np.eye(states)[0])
        self.full_R = np.where(self.mask, self.R, 50.0)

    def values(self):
        best = uniform = np.zeros(len(self.P))
        for _ in range(HORIZON):
            best = np.where(self.mask, self.R + self.P @ best, -np.inf).max(1)
            uniform = (self.R + self.P @ uniform).sum(1) / self.mask.sum(1).clip(1)
            best[-1] = 0
        return best[0], uniform[0]

    def frame(self):
        state, action, successor = where = np.nonzero(self.counts)
        rows = {"state": state, "action": action, "next_state": successor}
        return pd.DataFrame(rows | {"probability": self.P[where], "reward": -self.costs[where]})

    def table(self, name=int):
        return {
            name(s): {
                a: [(p, name(t), -int(self.costs[s, a, t])) for t, p in enumerate(row) if p] or None
                for a, row in enumerate(rows.tolist())
            }
            for s, rows in enumerate(self.P)
        }


def tables_of(model):
    frame = model.frame()
    yield frame, {}
    yield frame.sample(frac=1, random_state=0).set_index(["state", "action"]), {}
    yield frame.assign(cost=(-frame.pop("reward")).astype(np.uint8)), {}
    frame = model.frame()
    yield (
        frame.drop(columns="reward"),
        {"rewards": frame.drop(columns="probability").rename(columns={"reward": "value"})},
    )
    log = frame.loc[frame.index.repeat((8 * frame.probability).astype(int))]
    yield log.drop(columns="probability").assign(t=range(len(log)), episode=0), {}
    yield frame.assign(count=8 * frame.probability).drop(columns="probability"), {}
    empty = [(s, a, s, 0.0, 0) for s, a in np.argwhere(~model.mask).tolist()]
    yield pd.concat([frame, pd.DataFrame(empty, columns=frame.columns)]), {}
    empty = [(s, a, None, None, None) for s, a, *_ in empty]
    yield (
        pd.DataFrame(
            [*frame.itertuples(index=False), *empty], columns=frame.columns
        ).convert_dtypes(),
        {},
    )
    pairs = frame.assign(
        state=[(s, 0) for s in frame.state], next_state=[f"[{t},0]" for t in frame.next_state]
    )
    yield pairs, {"start": (0, 0)}


def arrays_of(model):
    P, R, mask, final = model.full_P, model.full_R, model.mask, model.final
    yield {"P": model.P, "R": model.R}
    yield {"transitions": model.P.swapaxes(0, 1), "C": model.costs.swapaxes(0, 1).astype(np.uint8)}
    yield {"P": P, "R": R, "valid_actions": mask}
    yield {"P": P, "R": R, "action_mask": mask | final[:, None], "is_terminal": final}
    yield {
        "T": P,
        "reward": R,
        "mask": mask | final[:, None],
        "terminal_states": np.flatnonzero(final),
    }
    yield {"P": P, "R": R, "mask": mask | final[:, None], "done": np.broadcast_to(final, P.shape)}
    yield {"Q": P, "R": np.where(mask, R, -np.inf), "beta": 0.9}
    state, action = np.nonzero(mask)
    yield {"Q": P[mask], "R": R[mask], "s_indices": state.astype(np.uint8), "a_indices": action}
    yield {"kernels": np.stack([model.P] * 2), "weights": [0.25, 0.75], "rewards": model.R}


def objects_of(model):
    yield model.table(), 0
    yield json.loads(json.dumps(model.table(), sort_keys=True)), 0
    yield (
        json.loads(json.dumps({str(s): row for s, row in model.table(lambda s: (s, 1)).items()})),
        (0, 1),
    )
    yield types.SimpleNamespace(P=model.table(), isd=np.eye(len(model.P))[0], nS=len(model.P)), None
    P = tuple(sparse.csr_array(matrix) for matrix in model.P.swapaxes(0, 1))
    yield types.SimpleNamespace(P=P, R=tuple(model.R.T), discount=0.9), 0
    arrays = {"P": model.full_P, "R": model.full_R, "mask": model.mask | model.final[:, None]}
    yield types.SimpleNamespace(**arrays, is_terminal=lambda s: model.final[s]), 0
    for arrays in arrays_of(model):
        yield types.SimpleNamespace(**arrays), 0


def readings(model, folder, stray):
    """Each form as a function that reads it. `stray` gives the name and values for a shape."""
    keys = {"horizon": HORIZON, "start": 0}
    for frame, own in tables_of(model):
        frame = frame.assign(**stray((len(frame),)))
        yield lambda f=frame, o=own: pj.load_mdp(f, **keys | o)
        for how in ({}, {"sep": ";", "decimal": ","}):
            frame.to_csv(folder / "mdp.csv", index=frame.index.nlevels > 1, **how)
            yield lambda o=own: pj.load_mdp(folder / "mdp.csv", **keys | o)
    shapes = itertools.cycle([model.mask.shape, model.final.shape, model.P.shape, ()])
    for arrays in arrays_of(model):
        np.savez(folder / "mdp.npz", **stray(next(shapes)) | arrays)
        yield lambda: pj.load_mdp(folder / "mdp.npz", **keys)
        io.savemat(folder / "mdp.mat", {"model": stray(next(shapes)) | arrays})
        if "terminal_states" not in arrays:  # MATLAB could count these from 1.
            yield lambda: pj.load_mdp(folder / "mdp.mat", **keys)
    for source, start in objects_of(model):
        if not isinstance(source, dict):
            vars(source).update(stray(next(shapes)) | vars(source))
        yield lambda s=source, first=start: pj.from_gymnasium(s, HORIZON, start=first)
    nested = [[row if any(row) else None for row in rows] for rows in model.P.tolist()]
    yield lambda: pj.tabular_mdp([*nested[:-1], None], [*model.R[:-1], None], horizon=HORIZON)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_form_of_an_mdp_reads_back(seed, tmp_path):
    model = Model(seed)
    for number, read in enumerate(readings(model, tmp_path, lambda shape: {})):
        mdp = read()
        assert (mdp.optimal_value, mdp.uniform_value) == pytest.approx(model.values()), number


def strays(random, name):
    def stray(shape):
        kinds = {"notes": np.where(random.random(shape) < 0.5, "seen", "unseen")}
        kinds["legal"] = np.arange(np.prod(shape, dtype=int)).reshape(shape) % 2 == 0
        return {name: kinds.get(name, 0.25 + random.random(shape))}

    return stray


@pytest.mark.parametrize("name", ["notes", "legal", "penalty", "xyz"])
def test_a_stray_part_of_an_mdp_is_named_and_changes_nothing(name, tmp_path, recwarn):
    warnings.simplefilter("always")
    model, refused = Model(len(name)), 0
    for number, read in enumerate(readings(model, tmp_path, strays(model.random, name))):
        recwarn.clear()
        try:
            mdp = read()
        except pj.InputError as error:
            assert name in str(error), number
            refused += 1
            continue
        assert (mdp.optimal_value, mdp.uniform_value) == pytest.approx(model.values()), number
        if mdp.name not in ("P", "tabular"):  # A bare table or array has no place for one.
            assert any(name in str(one.message) for one in recwarn), number
    assert refused == 0 if name == "notes" else refused > 35


def series_of(frame, random):
    """`frame` has a column for each action, in any order. Each form comes with `to_csv`'s keys."""
    count, shuffled = len(frame), random.permutation(len(frame))
    days = pd.date_range("2024-12-29", periods=count, name="Date")
    yield frame, {"index": False}
    yield frame, {}
    yield frame.set_axis(days).iloc[shuffled], {}
    yield frame.set_axis(days).iloc[::-1], {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}
    yield frame.set_axis(days).reindex(days.insert(0, days[0] - days.freq)), {}
    yield frame.set_axis(days).reindex(days.insert(0, days[0] - days.freq)), {"na_rep": "NA"}
    for names, swapped in itertools.product((["Price", "Ticker"], None), (False, True)):
        levels = pd.concat({"Close": frame.set_axis(days)}, axis=1, names=names)
        yield levels.swaplevel(axis=1) if swapped else levels, {}
    months = pd.date_range("2024-10-01", periods=count, freq="MS")
    hours = pd.date_range("2024-12-31 09:00", periods=count, freq="7h")
    for when in (
        {"month": months.month, "year": months.year},
        {"Year": months.year, "Month": months.strftime("%b")},
        {"date": hours.strftime("%Y-%m-%d"), "time": hours.strftime("%H:%M")},
        {"year": hours.year, "month": hours.month, "day": hours.day, "hour": hours.hour},
        {"episode": range(count), "date": hours.strftime("%Y-%m-%d")},
    ):
        yield frame.assign(**when).iloc[shuffled], {"index": False}
        long = frame.assign(**when).melt(list(when), var_name="action", value_name="value")
        yield long.sample(frac=1, random_state=0), {"index": False}
    yield frame.set_axis(days).assign(remarks=["holiday, closed", *[None] * (count - 1)]), {}
    yield frame.set_axis(days).add_prefix("price_"), {}


@pytest.mark.parametrize("actions", [["cocoa", "juice", "tea"], list("ACHST"), [0, 1, 2], [10, 20]])
@pytest.mark.parametrize("stray", [None, "volume", "note"])
def test_every_form_of_a_series_reads_back(actions, stray, tmp_path):
    random = np.random.default_rng(len(actions))
    moves = pd.DataFrame({"s": "shop", "a": actions, "next": "shop", "p": 1, "r": 0})
    mdp, table = pj.load_mdp(moves, horizon=2, start="shop"), random.normal(size=(7, len(actions)))
    frame = pd.DataFrame(table, columns=actions).iloc[:, ::-1]
    for number, (form, how) in enumerate(series_of(frame, random)):
        if stray:
            form, key = form.copy(), (stray, "") if form.columns.nlevels > 1 else stray
            form[key] = random.random(len(form)) if stray == "volume" else "seen"
        form.to_csv(tmp_path / "series.csv", **how)
        for source in (tmp_path / "series.csv", form):
            try:
                found = pj.load_rewards(source).tables_for(mdp)[:, 0, 0]
            except pj.InputError as error:
                assert stray == "volume", (number, error)
            else:
                np.testing.assert_array_equal(found, table, str(number))
