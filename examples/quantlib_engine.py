"""A valuation engine that knows nothing of mlsa-rs: it reads a request, and writes one loss a line.

    python quantlib_engine.py REQUEST.csv RESULTS.csv

It values a short put under Heston's model on QuantLib's paths (pip install QuantLib). A scenario
is the stock's price and variance at the horizon.
"""

import csv
import math
import sys

import QuantLib as ql

STRIKE, RATE, DAYS_LEFT, STEPS = 100, 0.02, 73, 12
SPOT, VARIANCE, DAYS_TO_HORIZON = 100, 0.04, 10
TODAY = ql.Settings.instance().evaluationDate


def heston(spot, variance):
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, ql.Actual365Fixed()))
        for each in (RATE, 0.0)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonProcess(rate, dividend, quote, variance, 1.5, 0.04, 0.3, -0.7)


def analytic_price(spot, variance, days):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, STRIKE)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(heston(spot, variance))))
    return option.NPV()


SOLD_FOR = analytic_price(SPOT, VARIANCE, DAYS_LEFT + DAYS_TO_HORIZON)


def mean_loss(spot, variance, paths, seed):
    years = DAYS_LEFT / 365
    uniforms = ql.UniformRandomSequenceGenerator(2 * STEPS, ql.UniformRandomGenerator(seed))
    generator = ql.GaussianMultiPathGenerator(
        heston(spot, variance),
        ql.TimeGrid(years, STEPS),
        ql.GaussianRandomSequenceGenerator(uniforms),
    )
    paid = sum(max(STRIKE - generator.next().value()[0][STEPS], 0) for _ in range(paths))
    return math.exp(-RATE * years) * paid / paths - SOLD_FOR


if __name__ == "__main__":
    with open(sys.argv[1], newline="") as request, open(sys.argv[2], "w") as results:
        print("line,loss", file=results)
        for row in csv.DictReader(request):
            scenario = float(row["spot"]), float(row["variance"])
            loss = mean_loss(*scenario, int(row["paths"]), int(row["seed"]))
            print(f"{row['line']},{loss!r}", file=results)
