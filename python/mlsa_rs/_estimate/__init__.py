"""`estimate`: the pilot, the rounds, the proxy and the stopping rule."""
