"""Reads the journal of an `estimate` in a checkpoint of format 1.

Such a file holds no result, only the sums of the estimator that wrote it: a ladder of inner draws
at a fixed threshold for sampled scenarios, and a race for given ones. This package turns those sums
into that estimator's answer. It draws nothing, and its constants are part of the format.
"""
