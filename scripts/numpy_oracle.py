"""Algorithm 1 line by line in float64 NumPy: the tests' oracle and the benchmark's first baseline.

It shares no code with the package, and takes none of its short cuts.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np


@dataclasses.dataclass
class Oracle:
    """POWERS. The options turn it into its peers."""

    phi: np.ndarray  # [S, A, S, d]
    horizon: int
    radii: Any  # (β̂, β̃, β̄), or a function of the episode (from 1) and this oracle
    regularization: float = 1.0
    learning_rate: float = 1.0
    weighted: bool = True
    floor: float | None = None
    share_stages: bool = False
    fixed_share: float = 0.0
    greedy: bool = False
    mask: Any = True

    def __post_init__(self) -> None:
        states, actions, _, dim = self.phi.shape
        self.allowed = np.broadcast_to(self.mask, (self.horizon, states, actions))
        self.uniform = self.allowed / self.allowed.sum(-1, keepdims=True)
        self.policy = self.uniform.copy()  # 1
        self.log_policy = np.where(self.allowed, 0.0, -np.inf)
        self.sigma_hat = np.tile(self.regularization * np.eye(dim), (self.horizon, 1, 1))  # 3
        self.b_hat = np.zeros((self.horizon, dim))
        self.sigma_tilde, self.b_tilde = self.sigma_hat.copy(), self.b_hat.copy()
        self.mean_rewards = np.zeros(self.allowed.shape)
        self.episode = 1

    def _radii(self) -> np.ndarray:
        """[3, H]."""
        radii = self.radii(self.episode, self) if callable(self.radii) else self.radii
        return np.array([np.broadcast_to(radius, self.horizon) for radius in radii])

    def _evaluate(self, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, v = np.zeros(rewards.shape), np.zeros((self.horizon + 1, len(self.phi)))  # 11
        beta_hat = self._radii()[0]
        for h in reversed(range(self.horizon)):  # 12
            inverse = np.linalg.inv(self.sigma_hat[h])
            phi_v = np.einsum("satd,t->sad", self.phi, v[h + 1])
            bonus = beta_hat[h] * np.sqrt(np.einsum("sai,ij,saj->sa", phi_v, inverse, phi_v))
            q[h] = np.clip(
                rewards[h] + phi_v @ inverse @ self.b_hat[h] + bonus, 0, self.horizon - h
            )  # 13
            best = q[h].max(-1, where=self.allowed[h], initial=0)
            v[h] = best if self.greedy else (self.policy[h] * q[h]).sum(-1)  # 14
        return q, v

    def _variance_bound(self, h: int, x: np.ndarray, x2: np.ndarray) -> float:
        horizon, (_, beta_tilde, beta_bar) = self.horizon, self._radii()[:, h]
        inverse, inverse2 = np.linalg.inv(self.sigma_hat[h]), np.linalg.inv(self.sigma_tilde[h])
        second = np.clip(x2 @ inverse2 @ self.b_tilde[h], 0, horizon**2)
        variance = second - np.clip(x @ inverse @ self.b_hat[h], 0, horizon) ** 2  # 15
        error = min(horizon**2, beta_tilde * np.sqrt(x2 @ inverse2 @ x2))  # 16
        error += min(horizon**2, 2 * horizon * beta_bar * np.sqrt(x @ inverse @ x))
        return max(self.floor or horizon**2 / len(x), variance + error)  # 17

    def update(self, states: Any, actions: Any, rewards: np.ndarray) -> np.ndarray:
        """Learn from an episode played with `policy`, and return its Q."""
        q, v = self._evaluate(self.mean_rewards if self.greedy else rewards)
        rows = []
        for h in range(self.horizon):
            here = self.phi[states[h], actions[h]]
            x, x2 = v[h + 1] @ here, v[h + 1] ** 2 @ here
            variance = self._variance_bound(h, x, x2) if self.weighted else 1.0
            rows.append((x, x2, v[h + 1, states[h + 1]], variance))
        for h, (x, x2, target, variance) in enumerate(rows):
            into = slice(None) if self.share_stages else h
            self.sigma_hat[into] += np.outer(x, x) / variance  # 18
            self.b_hat[into] += x * target / variance  # 19
            self.sigma_tilde[into] += np.outer(x2, x2)  # 20
            self.b_tilde[into] += x2 * target**2  # 21
        self.mean_rewards += (rewards - self.mean_rewards) / self.episode
        self.episode += 1

        if self.greedy:
            plan = np.where(self.allowed, self._evaluate(self.mean_rewards)[0], -1)
            weights = 1.0 * (plan >= plan.max(-1, keepdims=True) - 1e-13)
        else:
            self.log_policy += self.learning_rate * q  # 7, in logarithms so that α may be huge
            weights = np.exp(self.log_policy - self.log_policy.max(-1, keepdims=True))
        policy = weights / weights.sum(-1, keepdims=True)
        self.policy = (1 - self.fixed_share) * policy + self.fixed_share * self.uniform
        if self.fixed_share:
            self.log_policy = np.log(self.policy, where=self.allowed, out=self.log_policy)
        return q


def policy_value(
    kernel: np.ndarray, initial: np.ndarray, rewards: np.ndarray, policy: np.ndarray
) -> float:
    """By pushing the state distribution forward; `kernel` is [H, S, A, S]."""
    value, here = 0.0, initial
    for h in range(len(rewards)):
        visits = here[:, None] * policy[h]
        value += (visits * rewards[h]).sum()
        here = np.einsum("sa,sat->t", visits, kernel[h])
    return value


def best_by_enumeration(
    kernel: np.ndarray, initial: np.ndarray, rewards: np.ndarray, mask: Any = True
) -> float:
    """The value of the best of all deterministic policies."""
    allowed = np.broadcast_to(mask, rewards.shape).reshape(-1, rewards.shape[-1])
    one_hot = np.eye(rewards.shape[-1])
    return max(
        policy_value(kernel, initial, rewards, one_hot[list(choice)].reshape(rewards.shape))
        for choice in itertools.product(*map(np.flatnonzero, allowed))
    )


def roll_out(
    kernel: np.ndarray, initial: np.ndarray, policy: np.ndarray, uniforms: Any
) -> tuple[list[int], list[int]]:
    """Lines 5 and 8, by inverse transform from `uniforms` [2, H + 1], for actions and states."""

    def draw(weights: np.ndarray, uniform: float) -> int:
        return int(np.searchsorted(weights.cumsum(), uniform * weights.sum(), "right"))

    states, actions = [draw(initial, uniforms[1][0])], []
    for h in range(len(policy)):
        actions.append(draw(policy[h, states[h]], uniforms[0][h + 1]))
        states.append(draw(kernel[h, states[h], actions[h]], uniforms[1][h + 1]))
    return states, actions
