"""The baseline for a large tabular MDP: one run of UCBVI in SciPy, with its exact regret.

The support is unknown and the stages share their counts. Its bonus is Hoeffding's, the cheapest.
"""

import numpy as np
from scipy import sparse


def regret(
    kernel: sparse.csr_array, rewards: np.ndarray, horizon: int, episodes: int, scale: float
) -> float:
    """For P [S·A, S], rewards [S, A] in [0, 1] and a uniform start. The bonus is `scale`/√N."""
    (states, actions), random = rewards.shape, np.random.default_rng(0)
    paid, firsts, best = rewards.ravel(), np.arange(states) * actions, np.zeros(states)
    for _ in range(horizon):
        best = (paid + kernel @ best).reshape(states, actions).max(1)
    seen, visits, lost = sparse.csr_array(kernel.shape), np.zeros(len(paid)), 0.0
    for _ in range(episodes):
        share = 1 / np.maximum(visits, 1)
        bonus = np.where(visits > 0, scale * np.sqrt(share), np.inf)
        hoped, earned, plan = np.zeros(states), np.zeros(states), []
        for later in range(horizon):
            q = paid + np.minimum(share * (seen @ hoped) + bonus, later)
            plan.append(rows := firsts + q.reshape(states, actions).argmax(1))
            hoped, earned = q[rows], (paid + kernel @ earned)[rows]
        lost += (best - earned).mean()
        path, taken = [random.integers(states)], []
        for rows, uniform in zip(reversed(plan), random.random(horizon), strict=True):
            taken.append(row := rows[path[-1]])
            own = slice(kernel.indptr[row], kernel.indptr[row + 1])
            path.append(kernel.indices[own][kernel.data[own][:-1].cumsum().searchsorted(uniform)])
        seen = seen + sparse.csr_array((np.ones(horizon), (taken, path[1:])), kernel.shape)
        np.add.at(visits, taken, 1)
    return lost
