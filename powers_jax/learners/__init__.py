"""POWERS and its peers. A learner is an estimator, a radius and a policy rule."""
