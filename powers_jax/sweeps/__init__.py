"""Experiments: grids, chunks, the result store, devices and clusters."""
