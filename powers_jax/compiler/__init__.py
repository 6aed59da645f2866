"""A jaxpr in, a faster function out. It knows primitives, lanes and XLA, and nothing of MDPs."""
