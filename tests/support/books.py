"""The market and a position of the tests' small books."""

RATE, VOLATILITY, HORIZON = 0.05, 0.3, 0.25
ASSETS = [{"asset": name, "spot": 100, "volatility": VOLATILITY, "drift": RATE} for name in "AB"]
CALL = {"asset": "A", "kind": "call", "strike": 100, "maturity": 1.0, "quantity": 1}
