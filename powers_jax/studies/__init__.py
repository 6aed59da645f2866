"""The paper's experiment and the studies of docs/findings.md."""
