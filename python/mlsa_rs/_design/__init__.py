"""Where to value next. These heuristics make an answer cheap; its validity needs true chances only."""
