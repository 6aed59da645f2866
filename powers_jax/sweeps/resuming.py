"""Taking up a store: the plan of a sweep, once the stored runs are known to be its own."""

from powers_jax.errors import InputError, notice
from powers_jax.experiments.experiment import Sweep
from powers_jax.store import joining, states
from powers_jax.store.chunks import Store
from powers_jax.store.seeds import note_seeds
from powers_jax.sweeps.planning import Plan, plan_of
from powers_jax.sweeps.replay import Outcome, record, replay
from powers_jax.sweeps.resources import Resources


def _judge(plan: Plan, outcome: Outcome, same_code: bool) -> None:
    folder, (stored, replayed, differing, _) = plan.store.folder, outcome
    if outcome.agrees:
        but = f", but for {len(differing):,} that rounding led down another path" * bool(differing)
        notice(
            f"{folder} holds {len(stored):,} runs of your own code from another version. "
            f"{replayed:,} were replayed and came out again{but}, so all of them are kept."
        )
        return
    label = plan.manifest["settings"][differing[0].row]["label"]
    news = (
        f"{folder} holds runs of your own code that do not come out again: {len(differing):,} of "
        f"the {replayed:,} replayed differ, first seed {differing[0].seed} of {label!r}"
    )
    if not same_code:
        raise InputError(
            f"{news}. The code has changed, or it rounds otherwise now, or the version that stored "
            f"them computed it wrongly, as 0.2.1 and earlier could. {joining.WAY_ON}"
        )
    notice(f"{news}. They are kept, as you asked.")


def join(
    store: Store,
    sweep: Sweep,
    resources: Resources,
    *,
    vouched: bool = False,
    keep_states: bool = False,
    earlier: Plan | None = None,
) -> Plan:
    """`vouched` lets the sweep replace any other in the store, for settings that tuning chose.

    `earlier` is the plan of this sweep before it gained more settings.
    """
    groups = earlier.groups if earlier else []
    plan = plan_of(sweep, store, plain=resources.plain, keep_states=keep_states, earlier=groups)
    plan.manifest["same_code"] = earlier.manifest["same_code"] if earlier else {}
    manifest, seen = plan.manifest, store.manifest()
    own_keys = [setting["key"] for setting in manifest["settings"]]

    def check() -> None:
        for setting, key in zip(manifest["settings"], own_keys, strict=True):
            setting["key"] = key
        unproved = {}
        if seen is not None:
            unproved = joining.adopt(seen, manifest, store, resources.same_code, vouched)
        if outcome := replay(plan, resources, own_keys, unproved):
            _judge(plan, outcome, resources.same_code)
            record(plan, outcome)
        # A replay shows nothing of runs that had not finished.
        taken_over = {manifest["settings"][row]["key"] for row in unproved}
        for folder in states.folders(store.folder) if taken_over else ():
            states.remove(folder, taken_over)

    def claim() -> None:
        nonlocal seen
        if (now := store.manifest()) != seen:  # Another process has come in between.
            seen = now
            check()
        for one in filter(None, (seen, manifest)):  # Earlier versions left no note of theirs.
            note_seeds(store, one)
        if seen and any(seen[name] != manifest[name] for name in ("settings", "seeds")):
            store.remove_summary()  # Until this sweep has ended, it would pass for its result.
        store.set_manifest(manifest)
        seen = store.manifest()

    check()
    return plan._replace(claim=claim)
