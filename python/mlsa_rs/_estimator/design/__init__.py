"""Where to value next. These are heuristics: their one duty is to record true chances."""
