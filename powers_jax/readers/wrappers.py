"""Gymnasium's wrappers: each is applied to the table, shown to change nothing, or refused."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from powers_jax.errors import InputError, notice

_HARMLESS = {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit"}
_HARMLESS |= {"RecordVideo", "RenderCollection", "HumanRendering"}
_APPLIED = {"TransformReward", "ClipReward"}


def layers_of(environment: Any) -> list[Any]:
    """The environment, and then its wrappers from the innermost out."""
    bare = environment is getattr(environment, "unwrapped", environment)
    return [environment] if bare else [*layers_of(environment.env), environment]


def origin(layer: Any, method: str) -> str:
    """The name of Gymnasium's class whose `method` is run, or "" for a user's own."""
    function = getattr(layer, method, None)
    shipped = str(getattr(function, "__module__", "")).startswith(("gymnasium.", "gym."))
    bound = shipped and getattr(function, "__self__", None) is layer
    return function.__qualname__.split(".")[0] if function and bound else ""


def _sees_the_environment(function: Any) -> bool:
    seen = [getattr(function, "__self__", None), *getattr(function, "args", ())]
    if inspect.isfunction(function):
        found = inspect.getclosurevars(function)
        seen += [*found.nonlocals.values(), *found.globals.values(), *(function.__defaults__ or ())]
    return any(hasattr(value, "unwrapped") for value in seen)


def notice_limit(name: str, horizon: int, limit: int) -> None:
    notice(f"{name}: horizon = {horizon} goes beyond the environment's time limit of {limit} steps")


def reward_changes(wrappers: Sequence[Any], horizon: int, name: str) -> Callable[[float], float]:
    """What the wrappers make of a reward."""
    applied = []
    for wrapper in wrappers:
        limit = (
            getattr(wrapper, "_max_episode_steps", None)
            if origin(wrapper, "step") == "TimeLimit"
            else None
        )
        if limit is not None and horizon > limit:
            notice_limit(name, horizon, limit)
        resets = origin(wrapper, "reset") in (*_HARMLESS, "Wrapper")
        if resets and origin(wrapper, "step") in (*_HARMLESS, "Wrapper"):
            continue
        plain = origin(wrapper, "step") == "RewardWrapper" and origin(wrapper, "reward") in _APPLIED
        if not (resets and plain) or _sees_the_environment(wrapper.func):
            raise InputError(
                f"the wrapper {type(wrapper).__name__} may change rewards, actions or "
                "observations in a way that the table P does not show. Only TransformReward and "
                "ClipReward can be applied; give `env.unwrapped` to do without it"
            )
        applied.append(wrapper)

    def changed(reward: float) -> float:
        for wrapper in applied:
            tries = {float(wrapper.reward(reward)) for _ in range(8)}
            if len(tries) > 1:
                raise InputError(f"the wrapper {type(wrapper).__name__} is random or has a memory")
            reward = tries.pop()
        return reward

    return changed
