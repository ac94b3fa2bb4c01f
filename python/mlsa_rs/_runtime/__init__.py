"""Threads, executors and checkpoints. Nothing here knows an estimator."""
