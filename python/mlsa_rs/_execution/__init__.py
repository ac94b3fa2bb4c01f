"""Runs units of work: on threads or an executor, with a checkpoint and a progress bar."""
