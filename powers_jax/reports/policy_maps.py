"""A policy and the visits that it makes, drawn on a chain or a grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from powers_jax.arguments import Count, check_index, check_shape, checked
from powers_jax.arrays import to_device
from powers_jax.errors import InputError
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.parts.counts import occupancy
from powers_jax.reports import style

_MOST_CELLS, _VISITED = 1500, 1e-3


def _draw(ax: Axes, shares: np.ndarray, marks: list[str], what: str) -> None:
    """`shares` is [rows, columns, A]: a cell's shade is its total, its mark its main action."""
    totals = shares.sum(-1)
    image = ax.imshow(totals, cmap="Blues", vmin=0, aspect="auto", norm=None)
    ax.figure.colorbar(image, ax=ax).set_label(what, fontsize=8)
    size = max(5.0, min(13.0, 170 / max(totals.shape)))
    for row, column in np.argwhere(totals > _VISITED):
        here, dark = shares[row, column], totals[row, column] > 0.55 * totals.max()
        look: dict[str, Any] = {
            "ha": "center",
            "va": "center",
            "color": "white" if dark else "black",
        }
        ax.text(
            column, row, marks[here.argmax()], fontsize=size, alpha=here.max() / here.sum(), **look
        )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(False)


@checked
def plot_policy(
    mdp: LinearMixtureMDP,
    policy: Any,
    *,
    stage: int | None = None,
    shape: tuple[Count, Count] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Where a policy goes, as shading, and its likeliest action there, fainter if it is unsure.

    Grid worlds, FrozenLake and CliffWalking are drawn as their grid, and any other MDP as a chain
    of states against the stage. States that the policy hardly visits show no action.

    Args:
        mdp: The MDP, whose true kernel gives the visits.
        policy: From `train`, `Results.policy` or `load_policy`.
        stage: On a grid, the one stage to draw; by default all of them together.
        shape: The rows and columns of your own grid, whose states are numbered row by row.
        ax: Your own axes to draw on, in place of a new figure.

    Example:
        >>> mdp = pj.grid_world(3, 3, 6)
        >>> figure = pj.plot_policy(mdp, pj.train(mdp, pj.MdpE(), episodes=50))
    """
    check_shape("the policy", policy.table, "H, S, A", mdp.rewards.shape)
    horizon, states, actions = mdp.rewards.shape
    grid = (*shape, "") if shape else mdp.grid
    cells = grid[0] * grid[1] if grid else horizon * states
    if cells > _MOST_CELLS:
        raise InputError(f"{cells:,} cells are too many to draw; read `policy.table` instead")
    if grid and cells > states:
        raise InputError(f"shape = {grid[:2]} has more cells than the MDP's {states} states")
    kernel = to_device(mdp.kernel)
    visits = np.asarray(
        occupancy(kernel, jnp.asarray(mdp.initial), jnp.asarray(policy.table, float))
    )
    names = mdp.action_names or [str(action) for action in range(actions)]
    marks = list(grid[2]) if grid and grid[2] else [style.plain(name[:4]) for name in names]
    wide = (
        (4.2, min(4.0, 0.9 + 3 * grid[0] / grid[1])) if grid else (min(6.75, 2 + horizon / 4), 3.0)
    )
    ax = ax or style.panels(1, size=wide)[1][0]
    if grid:
        chosen = visits.sum(0) if stage is None else visits[check_index("stage", stage, horizon)]
        what = "visits in an episode" if stage is None else f"chance at stage {stage}"
        _draw(ax, chosen[:cells].reshape(*grid[:2], actions), marks, what)
        ax.set(xlabel="column", ylabel="row")
    else:
        _draw(ax, visits.swapaxes(0, 1), marks, "chance of a visit")
        ax.set(xlabel="stage", ylabel="state", ylim=(-0.5, states - 0.5))
        if mdp.state_names and states <= 20:
            ax.set_yticks(range(states), [style.plain(name, 16, 1) for name in mdp.state_names])
    style.title(ax, f"{mdp.name}: visits, and the likeliest action")
    return ax.figure  # type: ignore[return-value]
