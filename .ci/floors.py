"""Prints the lowest version of each dependency of the package, and of its tables and its report."""

import re
from importlib import metadata

for requirement in metadata.requires("mlsa-rs"):
    name, floor = re.match(r"([\w-]+)\s*>=\s*([\d.]+)", requirement).groups()
    if "extra" not in requirement or re.search("tables|report", requirement):
        print(f"{name}=={floor}")
