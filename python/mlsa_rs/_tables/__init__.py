"""Reads tables as people keep them: frames, dicts, and CSV or Excel files."""
