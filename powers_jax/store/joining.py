"""Whether an experiment may join a store, and which stored runs are its own."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

from powers_jax.errors import InputError
from powers_jax.experiments.experiment import Options, Sweep
from powers_jax.store.chunks import Store
from powers_jax.store.digests import digest
from powers_jax.store.manifest import Manifest, parts_of

_Setting = dict[str, Any]
WAY_ON = (
    "Choose another folder. If you know that the results are the same, give --same-code "
    "(same_code=True) to keep the stored runs and go on."
)


def _differences(
    old: Manifest, stored: dict[str, Any], new: Manifest, given: dict[str, Any]
) -> list[str]:
    """In words, for two settings."""

    def changed(prefix: str, before: dict[str, Any], after: dict[str, Any]) -> list[str]:
        return [
            f"{prefix}{key} was {before.get(key)!r} and is now {after.get(key)!r}"
            for key in before | after
            if before.get(key) != after.get(key)
        ]

    found = changed(
        "",
        *(
            {"episodes": one["episodes"], "feedback": one.get("feedback", "full")}
            | {f"feedback {key}": value for key, value in one.get("feedback_options", {}).items()}
            for one in (stored, given)
        ),
    )
    found += changed("", *({"metrics": one.get("metrics", [])} for one in (old, new)))
    found += changed("", old["options"], {key: new["options"][key] for key in old["options"]})
    for (part, before), after in zip(
        parts_of(old, stored).items(), parts_of(new, given).values(), strict=True
    ):
        if before["digest"] == after["digest"]:
            continue
        if before["kind"] != after["kind"]:
            found += [f"the {part} was {before['kind']} and is now {after['kind']}"] * 8
            continue
        edited = [path for path, sha in new["inputs"].items() if sha not in old["inputs"].values()]
        what = ", ".join(edited) or ("its arrays" if part == "mdp" else "its code")
        named = changed(f"{part} ", before["parameters"], after["parameters"])
        if edited and part == "rewards":
            named = [f"{difference} ({what})" for difference in named]
        found += named or [f"the {part} {after['kind']} has changed: {what}"]
    return found


def _look(manifest: Manifest, setting: _Setting) -> str:
    """Equal for settings that a table shows alike, whatever their code and data."""

    def without_hash(value: Any) -> Any:
        return re.sub(r" #[0-9a-f]{12}$", "", value) if isinstance(value, str) else value

    parts = [
        (part["kind"], {key: without_hash(value) for key, value in part["parameters"].items()})
        for part in parts_of(manifest, setting).values()
    ]
    how = setting["episodes"], setting.get("feedback"), manifest.get("metrics", [])
    options = {k: without_hash(v) for k, v in setting.get("feedback_options", {}).items()}
    return digest(parts, how, options, manifest["options"])


def upgraded(old: Manifest, new: Manifest) -> bool:
    """Whether the same code may have been traced differently."""
    tracers = ("powers-jax", "jax", "optax")
    return any(old["versions"].get(name) != new["versions"][name] for name in tracers)


def _source(setting: _Setting) -> str:
    """A key from the bytecode of a user's classes. It misses helpers in other modules."""
    return str(setting.get("source_key", setting["key"]))


def _only_code_may_differ(old: Manifest, stored: _Setting, new: Manifest, given: _Setting) -> bool:
    if not upgraded(old, new):
        return bool(stored.get("inputs") == given["inputs"])
    # Another version may hold the same inputs in other arrays. A factored MDP's digest has code.
    before, after = parts_of(old, stored), parts_of(new, given)
    arrays = [
        [value for value in part["parameters"].values() if str(value).startswith("array[")]
        for parts in (before, after)
        for part in parts.values()
    ]
    same_mdp = before["mdp"]["digest"] == after["mdp"]["digest"] or after["mdp"].get("code")
    return bool(same_mdp) and arrays[:3] == arrays[3:]


def twins(old: Manifest, new: Manifest) -> dict[int, _Setting]:
    """For new settings with a user's code, the stored one that differs in its program alone."""
    before, after = ({setting["key"] for setting in m["settings"]} for m in (old, new))
    rows = [n for n, s in enumerate(new["settings"]) if "program" in s and s["key"] not in before]
    found: dict[int, _Setting] = {}
    for name_of in (lambda _, setting: _source(setting), _look) if rows else ():
        taken, lost = after | {s["key"] for s in found.values()}, defaultdict(list)
        for stored in (setting for setting in old["settings"] if setting["key"] not in taken):
            lost[name_of(old, stored)].append(stored)
        for row in (row for row in rows if row not in found):
            alike = lost[name_of(new, given := new["settings"][row])]
            if same := [s for s in alike if _only_code_may_differ(old, s, new, given)]:
                found[row] = same[0]
                alike.remove(same[0])
    return found


def _doubt(old: Manifest, stored: _Setting, new: Manifest, given: _Setting) -> str:
    """Why the stored runs of a setting with a user's code cannot be taken for its own."""
    what = f"the code behind {given['label']!r}"
    if "opaque" in given:
        return f"{what} calls back into Python, so it cannot be shown to be unchanged"
    named = [text for text in _differences(old, stored, new, given) if "its code" not in text]
    return "; ".join([f"{what}, or something that it uses, has changed", *named])


def _check_instances(old: Manifest, new: Manifest, folder: object) -> None:
    known = {mdp["digest"]: mdp["instances"] for mdp in old["mdps"] if "instances" in mdp}
    known = old.get("instances", {}) | known
    for mdp in new["mdps"]:
        if "instances" in mdp and (stored := known.get(mdp["digest"])):
            if changed := [s for s, one in mdp["instances"].items() if stored.get(s, one) != one]:
                raise InputError(
                    f"{folder} holds a different experiment: the MDP of seed {changed[0]} has "
                    "changed. Choose another folder."
                )
            mdp["instances"] = stored | mdp["instances"]
    new["instances"] = known  # Of dropped settings too, whose runs are still stored.


def _check_settings(old: Manifest, new: Manifest, store: Store) -> None:
    """Settings may be added, dropped or shifted along a grid, but not all swapped or edited."""
    before, after = ({setting["key"]: setting for setting in m["settings"]} for m in (old, new))
    lost = [setting for key, setting in before.items() if key not in after]
    added = [setting for key, setting in after.items() if key not in before]
    lineages = {setting.get("lineage") for setting in added} - {None}
    lost = [setting for setting in lost if setting.get("lineage") not in lineages]
    if lineages and upgraded(old, new):  # The lineage of a user's code has changed with its trace.
        longer = {(s["label"], s.get("inputs")): s["episodes"] for s in added if "program" in s}
        lost = [
            s
            for s in lost
            if "lineage" not in s or longer.get((s["label"], s.get("inputs")), 0) <= s["episodes"]
        ]
    if not (lost and added):
        return
    looks = {_look(new, setting) for setting in added}
    edited = [setting for setting in lost if _look(old, setting) in looks]
    # A setting that an earlier command dropped is still the folder's own.
    stored_keys = (key for _, chunk in store.chunks() for key in chunk.keys.tolist())
    if edited or (len(lost) == len(before) and after.keys().isdisjoint(stored_keys)):
        # A change of kind counts many times over, so the nearest setting is of the same learner.
        stored = (edited or lost)[0]
        nearest = min((_differences(old, stored, new, one) for one in added[:2000]), key=len)
        raise InputError(
            f"{store.folder} holds a different experiment: {'; '.join(dict.fromkeys(nearest))}. "
            "Choose another folder, or keep some of the stored settings and add to them."
        )


def continuing(store: Store, sweep: Sweep) -> Sweep:
    """The sweep with the stored runs' records up to their K, so that it can go on from them."""
    old, counts = store.manifest(), {setting.problem.episodes for setting in sweep.settings}
    if old is None or "lineage" not in old["settings"][0]:
        return sweep
    before = {setting["episodes"] for setting in old["settings"]}
    if len(before) > 1 or len(counts) > 1 or min(counts) < min(before):
        return sweep
    stored = Options(**old["options"])
    marks = stored.recorded(min(before))
    marks += tuple(mark for mark in sweep.options.recorded(min(counts)) if mark > marks[-1])
    if marks == sweep.options.recorded(min(counts)):
        return sweep
    return sweep._replace(options=dataclasses.replace(sweep.options, records=list(marks)))


def adopt(
    old: Manifest, new: Manifest, store: Store, same_code: bool, vouched: bool
) -> dict[int, bool]:
    """Refuse a different experiment, and give settings their stored keys if the code is the same.

    After an upgrade only a replay can show that. Those settings are returned, each with whether
    its source differs. `vouched` lets `new` replace any other experiment.
    """
    aliases = new["same_code"] = old.get("same_code", {}) | new["same_code"]
    for setting in new["settings"]:
        setting["key"] = aliases.get(setting["key"], setting["key"])
    _check_instances(old, new, store.folder)
    unproved = {}
    for row, stored in twins(old, new).items():
        given = new["settings"][row]
        if not same_code and upgraded(old, new) and "opaque" not in given:
            unproved[row] = _source(stored) != _source(given)
        if same_code or row in unproved:
            aliases[given["key"]] = stored["key"]
            given["key"] = stored["key"]
        elif not vouched:
            doubt = _doubt(old, stored, new, given)
            raise InputError(f"{store.folder} holds a different experiment: {doubt}. {WAY_ON}")
    if not vouched:
        _check_settings(old, new, store)
    return unproved
