"""Feature maps, MDPs, and what a learner is told about them."""
