"""Statistics that know nothing of nested simulation: laws, risk measures and intervals."""
