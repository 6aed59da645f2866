"""The episode loop, its batching over runs, and exact regret."""
