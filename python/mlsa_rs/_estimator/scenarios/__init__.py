"""Scenarios that are sampled or given: how they are picked, and the proxy's law on them."""
