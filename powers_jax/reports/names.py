"""What learners, hyperparameters and metrics are called on a page. CSV files keep plain keys."""

import re
from typing import Self

# A learner's place here fixes its colour, so new ones go at the end.
LEARNERS = {
    "powers": "POWERS",
    "oppo": "OPPO",
    "auto": "auto",
    "ucrl_vtr": "UCRL-VTR",
    "ucrl_vtr_plus": "UCRL-VTR+",
    "mdp_e": "MDP-E",
    "random": "Random",
    "o_reps": "O-REPS",
    "uc_o_reps": "UC-O-REPS",
    "fpop": "FPOP",
    "uob_reps": "UOB-REPS",
    "vlsuob_reps": "VLSUOB-REPS",
    "pomd": "POMD",
    "dilated_bonuses": "Dilated bonuses",
    "ucbvi": "UCBVI",
    "psrl": "PSRL",
    "recommended": "recommended",
    "optimistic_q_learning": "Optimistic Q-learning",
    "pd_powers": "PD-POWERS",
    "restart": "Restart",
}
# For each hyperparameter: its symbol as text, and as mathematics.
SYMBOLS = {
    "beta_hat": ("β̂", r"\hat\beta"),
    "beta_tilde": ("β̃", r"\tilde\beta"),
    "beta_bar": ("β̄", r"\bar\beta"),
    "beta": ("β", r"\beta"),
    "regularization": ("λ", r"\lambda"),
    "implicit_exploration": ("γ", r"\gamma"),
    "delta": ("δ", r"\delta"),
}
_METRICS = {"i1": "I₁", "i2": "I₂", "theta_error": "error in θ"}
_AXES = {"mdp": "MDP", "episodes": "episodes K"}
# At the start of a label, or inside the brackets of a wrapper's.
_LEARNER = re.compile(rf"(?:^|(?<=\w\())({'|'.join(LEARNERS)})(?=$|[,()]| \d+$| \()")


class Term(str):
    """Text of the package's own: plain keys for a CSV file, and `words` for a page."""

    words: str

    def __new__(cls, plain: str, words: str | None = None) -> Self:
        """By default `plain` is a label that starts with a shipped learner's kind."""
        term = super().__new__(cls, plain)
        term.words = _LEARNER.sub(lambda f: LEARNERS[f[1]], plain) if words is None else words
        return term


def shown(text: object) -> str:
    """A `Term` as a paper writes it, and other text as it is."""
    return text.words if isinstance(text, Term) else str(text)


def learner_name(label: str, kind: str) -> str:
    """A `Term` if the label is, or starts with, the learner's kind. Others are the user's text."""
    if not re.match(rf"{re.escape(kind)}($|[,(]| \d+$| \()", label):
        return str(label)
    words = Term(label).words
    return Term(label, words.replace(kind, kind.replace("_", " ").strip(), 1))


def symbol(column: str) -> str:
    """Of a hyperparameter, or of an axis of the problem."""
    owner, _, key = column.rpartition(".")
    if owner in ("mdp", "rewards", "feedback"):
        return key.replace("_", " ")
    word = SYMBOLS[key][0] if key in SYMBOLS else _AXES.get(column, key.replace("_", " "))
    return word if owner in ("", "learner") else f"{re.sub('[_.]', ' ', owner)} {word}"


def metric_name(metric: str) -> Term:
    return Term(plain := metric.replace("_", " "), _METRICS.get(metric, plain))
