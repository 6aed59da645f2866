"""A readable name for each problem, which no other problem of the same results has."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from powers_jax.store.manifest import Manifest, parts_of

Key = tuple[Any, ...]

_MDPS = {
    "hard_instance": "hard instance",
    "authors_instance": "authors' instance",
    "uneven_noise": "uneven noise",
    "random_mixture": "random mixture",
    "river_swim": "RiverSwim",
    "grid_world": "grid world",
    "garnet": "Garnet",
    "deep_sea": "DeepSea",
    "combination_lock": "combination lock",
    "kernel_mixture": "kernel mixture",
}
_REWARDS = {
    "replay": "replayed rewards",
    "against_policy": "rewards against the policy",
    "against_history": "rewards against the history",
    "function": "rewards from a function",
}
_FAMILY = re.compile(rf"^((?:changing |misspecified |constrained )*)({'|'.join(_MDPS)})$")
_HASH = re.compile(r" #[0-9a-f]{12}$")


def problem_key(setting: dict[str, Any]) -> Key:
    """Equal for the settings of one problem: its MDP, rewards, feedback and episodes."""
    names, options = setting.get("names", {}), setting.get("feedback_options", {})
    mdp, rewards = ((setting[part], names.get(part)) for part in ("mdp", "rewards"))
    return mdp, rewards, (setting.get("feedback", "full"), *options.items()), setting["episodes"]


def mdp_title(kind: str) -> str:
    """A shipped family's name in words. A user's name for an MDP stays as it is."""
    return _FAMILY.sub(lambda found: found[1] + _MDPS[found[2]], kind)


def rewards_title(kind: str) -> str:
    return _REWARDS.get(kind, f"{kind.replace('_', ' ')} rewards")


def readable_values(values: Sequence[Any]) -> dict[Any, str]:
    """Each distinct value as a short text of its own. A number in order stands for a hash."""

    def text(value: Any, digits: int) -> str:
        if isinstance(value, float):
            return f"{value:.{digits}g}"
        if not isinstance(value, str) or not _HASH.search(value):
            return mdp_title(str(value))
        name = _HASH.sub("", value).partition("[")[0]
        return "function" if name in ("<lambda>", "partial") else name.replace("_", " ").strip()

    distinct = list(dict.fromkeys(values))
    floats = [value for value in distinct if isinstance(value, float)]
    digits = next((n for n in range(6, 17) if len({text(v, n) for v in floats}) == len(floats)), 17)
    texts = {value: text(value, digits) for value in distinct}
    counts, seen = Counter(texts.values()), Counter[str]()
    for value, name in texts.items():
        seen[name] += 1
        texts[value] += f" {seen[name]}" * (counts[name] > 1)
    return texts


def _told_apart(entries: dict[Any, tuple[str, dict[str, Any]]]) -> dict[Any, str]:
    """Each (title, parameters) as its title, with the parameters that vary under that title."""
    alike, names = defaultdict(list), {}
    for key, (title, _) in entries.items():
        alike[title].append(key)
    for title, keys in alike.items():
        words: list[list[str]] = [[] for _ in keys]
        seen = []
        for name in dict.fromkeys(name for key in keys for name in entries[key][1]):
            values = [entries[key][1].get(name) for key in keys]
            arrays = any(str(value).startswith("array[") for value in values)
            if len(set(values)) > 1 and values not in seen and not arrays:
                seen.append(values)
                texts = readable_values(values)
                for own, value in zip(words, values, strict=True):
                    own += [f"{name.replace('_', ' ')}={texts[value]}"] * (value is not None)
        for key, own in zip(keys, words, strict=True):
            names[key] = f"{title} ({', '.join(own)})" if own else title
    return names


def _titled(manifest: Manifest, setting: dict[str, Any], part: str) -> tuple[str, dict[str, Any]]:
    """The title of a setting's MDP or rewards, and the parameters that may go into its name."""
    described = parts_of(manifest, setting)[part]
    title = (mdp_title if part == "mdp" else rewards_title)(described["kind"])
    apart = ("support", "regret") if part == "mdp" else ()
    parameters = {k: v for k, v in described["parameters"].items() if k not in apart}
    return setting.get("names", {}).get(part, title), parameters


def _feedback(setting: dict[str, Any]) -> str:
    options = dict(setting.get("feedback_options", {}))
    kind = str(options.pop("name", setting.get("feedback", "full"))).replace("_", " ")
    words = [f"{k.replace('_', ' ')}={readable_values([v])[v]}" for k, v in options.items()]
    return f"{kind} feedback" + f" ({', '.join(words)})" * bool(words)


def problem_parts(manifest: Manifest) -> dict[Key, dict[str, str]]:
    """For each `problem_key`, the words for its MDP, support, rewards, feedback and episodes."""
    settings = {problem_key(setting): setting for setting in manifest["settings"]}
    mdps, rewards = (
        _told_apart({key: _titled(manifest, setting, part) for key, setting in settings.items()})
        for part in ("mdp", "rewards")
    )
    plain = not any("feedback" in one or "feedback_options" in one for one in settings.values())
    found = {}
    for key, setting in settings.items():
        support = parts_of(manifest, setting)["mdp"]["parameters"].get("support")
        unsaid = support and support not in re.findall(r"\w+", mdps[key])
        parts = {
            "mdp": mdps[key],
            "support": f"{support} support" if unsaid else "",
            "rewards": rewards[key],
            "feedback": "" if plain else _feedback(setting),
            "episodes": f"K={setting['episodes']}",
        }
        found[key] = {part: words for part, words in parts.items() if words}
    # What differs only in its arrays or its code gets a number.
    for place, part in enumerate(("mdp", "rewards", "feedback")):
        alike: dict[Any, list[Key]] = defaultdict(list)
        for key, parts in found.items():
            alike[tuple(parts.values())].append(key)
        for keys in alike.values():
            if len(variants := list(dict.fromkeys(key[place] for key in keys))) > 1:
                for key in keys:
                    found[key][part] += f" no. {variants.index(key[place]) + 1}"
    return found


def shared_words(problems: Sequence[dict[str, str]]) -> list[str]:
    """Of each part, the words that all the problems have, or else their title and shared values."""
    words = []
    for part in problems[0]:
        whole = [problem.get(part, "") for problem in problems]
        titles, _, rests = zip(*(text.partition(" (") for text in whole), strict=True)
        if len(set(whole)) == 1:
            words.append(whole[0])
        elif len(set(titles)) == 1:
            values = [re.split(r", (?=[\w .]+=)", rest.rpartition(")")[0]) for rest in rests]
            shared = ", ".join(one for one in values[0] if all(one in own for own in values))
            words.append(f"{titles[0]} ({shared})" if shared else titles[0])
    return words
