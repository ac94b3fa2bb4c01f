"""Reads a book of options from its tables, or from a broker's export."""
