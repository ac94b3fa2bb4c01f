"""Scenarios, sampled or given, as the estimator asks for them."""
