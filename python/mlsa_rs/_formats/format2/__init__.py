"""Reads a checkpoint of format 2, and a job of version 1.

That format held the estimator's classes, each as {"class": name, "fields": {...}}. `entries` turns
them into today's sample. That release worked some of a result out afresh each time that a file was
opened, and the other modules do the same for a run that had ended. Their constants are part of
the format.
"""
