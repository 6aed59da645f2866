"""Which seeds a folder shows, when several commands have written to it.

The manifest has only the last command's. So each command also leaves a note of its own, which no
other can overwrite.
"""

import numpy as np

from powers_jax.store.chunks import Store
from powers_jax.store.manifest import Manifest, ranges_of, seeds_in

_SEEDS = "seeds"


def note_seeds(store: Store, manifest: Manifest) -> None:
    if store.folder is not None and store.root is store:
        store.add_note(_SEEDS, {"seeds": manifest["seeds"]})


def with_all_seeds(store: Store, manifest: Manifest) -> Manifest:
    """With the seeds of the other commands, but for those that asked for all of this one's."""
    own = seeds_in(manifest)
    others = [seeds_in(note) for note in store.notes(_SEEDS)]
    beside = [seeds for seeds in others if not np.isin(own, seeds).all()]
    every = np.unique(np.concatenate([own, *beside]))
    return manifest | {"seeds": ranges_of(every)} if len(every) > len(own) else manifest
