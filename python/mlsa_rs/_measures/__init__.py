"""VaR, ES and the tail of a weighted sample."""
