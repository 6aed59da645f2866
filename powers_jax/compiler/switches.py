"""The rewrites by name, so that the benchmark can time each one's absence."""

import os

REWRITES = {
    "lanes": "the runs on the last axis",
    "one_kernel": "all loops in one native function",
    "options": "XLA's options for one compilation",
    "stored": "costly values computed once",
    "products": "short products written out",
    "sums": "short sums written out",
    "extremes": "maxima and minima as selects",
    "rows": "rows of tables copied straight to their lanes",
    "repeats": "a repeated lookup made once",
    "stages": "a table written in place by the loop that it comes from",
    "triangles": "triangular updates in place",
    "hashing": "random bits as one expression",
    "few_lanes": "narrow batches kept vectorised",
    "single_product": "one run's product with a shared table written out",
    "single_block": "one run's block read before it is written",
    "identities": "products with untouched factors skipped",
}


def switched_off() -> frozenset[str]:
    return frozenset(os.environ.get("POWERS_JAX_WITHOUT", "").split())


def is_on(rewrite: str) -> bool:
    assert rewrite in REWRITES
    return rewrite not in switched_off()
