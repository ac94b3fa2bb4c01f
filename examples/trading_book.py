"""The ten-day 97.5% Expected Shortfall of a small option book."""

import mlsa_rs as mlsa

assets = {
    "asset": ["ACME", "GLOBEX"],
    "spot": [100, 40],
    "volatility": [0.22, 0.35],
    "drift": [0.06, 0.08],
}
positions = [
    {"asset": "ACME", "kind": "call", "strike": 105, "maturity": 0.5, "quantity": 1000},
    {
        "asset": "ACME",
        "kind": "down_and_in_put",
        "strike": 95,
        "barrier": 85,
        "maturity": 1,
        "quantity": -800,
    },
    {
        "asset": "GLOBEX",
        "kind": "asian_call",
        "strike": 40,
        "fixings": 12,
        "maturity": 1,
        "quantity": 2500,
    },
    {"asset": "GLOBEX", "kind": "digital_put", "strike": 35, "maturity": 0.25, "quantity": -5000},
]
book = mlsa.models.OptionBook(positions, assets, rate=0.03, horizon=10 / 250, correlation=0.4)

if __name__ == "__main__":
    result = mlsa.estimate(book, alpha=0.975, target="es", rtol=0.01, rng=1)
    print(result)
