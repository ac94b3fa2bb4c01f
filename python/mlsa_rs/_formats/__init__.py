"""Reads the formats of earlier releases. Only `_execution.migration` imports this package."""
