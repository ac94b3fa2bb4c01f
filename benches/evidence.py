"""Several levels, contributions, weights, the user's proxy and the diagnostics.

Arguments are SECTION:SEEDS. With none, it runs every section.
"""

import sys
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import ndtr

import mlsa_rs as mlsa
from harness import CASES, both, cases, heading, over_seeds, row, splits

LEVELS = (0.95, 0.99, 0.995)
run = partial(mlsa.estimate, workers=1)


def inside(value, truth):
    return value.low <= truth <= value.high


def _profile(name, goal, seed):
    model = CASES[name].model
    profile = run(model, LEVELS, rng=seed, **goal)
    pairs = [cases.Case(model, each, *model.reference(each)) for each in LEVELS]
    chances = np.array([0.05, 0.035, 0.02, 0.0125, 0.007, 0.005])
    tail = [inside(profile.exceedance(model.reference(1 - p)[0]), p) for p in chances]
    alone = [run(model, each, rng=seed, **goal).n_inner for each in LEVELS if "rtol" in goal]
    covered = [case.covered(profile[case.alpha]) for case in pairs]
    return [*np.ravel(covered), *tail, profile.n_inner, *(alone or [profile.n_inner] * 3)]


def levels(seeds=100):
    heading(
        f"Three levels, {seeds} seeds",
        "VaR and ES covered, %",
        "Exceedance covered, %",
        "Payoffs over the dearest level's",
    )
    for name in ("swap 99.5%", "option", "life"):
        for title, goal in (("1e5 payoffs", {"max_payoffs": 10**5}), ("rtol 1%", {"rtol": 0.01})):
            means = np.mean(over_seeds(partial(_profile, name, goal), seeds), axis=0)
            shares = (
                f"{each.mean():.1f}, least {each.min():.0f}"
                for each in np.split(100 * means[:12], 2)
            )
            cost = f"{means[12] / means[13:].max():.2f}" * ("rtol" in goal)
            row(f"{name.split()[0]}, {title}", *shares, cost)


BOOK = cases.call_book(20, mlsa.models.OptionBook)
SPLITS = {
    "Gaussian parts": (splits.GAUSSIAN, True, 0.99, splits.gaussian_split(0.99)),
    "curved parts": (splits.CURVED, True, 0.99, splits.curved_split(0.99)),
    "calls, 20 assets": (
        BOOK,
        "asset",
        0.95,
        np.outer(CASES["calls, 20 assets"].truth, np.full(20, 0.05)),
    ),
}


def _split(name, payoffs, seed):
    model, by, alpha, truth = SPLITS[name]
    found = run(model, alpha, max_payoffs=payoffs, contributions=by, rng=seed).contributions
    intervals = found.confidence_interval()
    halves = [(high - low) / 2 for low, high in (intervals.var, intervals.es)]
    return splits.covered_parts(found, truth), [found.var, found.es] - truth, halves


def contributions(seeds=200):
    heading(
        f"Contributions, {seeds} seeds",
        "Covered, %",
        "Worst part, %",
        "Half-width / RMSE",
        "Widest half-width, % of the total",
    )
    for name, (*_, truth) in SPLITS.items():
        for payoffs in (10**5, 10**6):
            covered, errors, halves = np.swapaxes(
                over_seeds(partial(_split, name, payoffs), seeds), 0, 1
            )
            shares, halves = 100 * covered.mean(axis=0), np.median(halves, axis=0)
            row(
                f"{name}, {payoffs:.0e}",
                both(shares.mean(axis=1), ".1f"),
                both(shares.min(axis=1), ".1f"),
                both((halves / np.sqrt((errors**2).mean(axis=0))).mean(axis=1), ".1f"),
                both(100 * halves.max(axis=1) / truth.sum(axis=1), ".2f"),
            )


def _weighted(count, payoffs, seed):
    y, weights = splits.tilted(count, seed)
    model = mlsa.Model(y, cases.numpy_swap().inner, weights=weights)
    order = np.argsort(y)
    pair = cases.discrete_pair(0.995, cases.SWAP_SPREAD * y[order], weights[order] / weights.sum())
    result = run(model, 0.995, max_payoffs=payoffs, rng=seed)
    return [*cases.Case(model, 0.995, *pair).covered(result), result.trusted]


def weights(seeds=200):
    heading(f"Weighted scenarios, {seeds} seeds", "Covered, %", "Trusted, %")
    for count, payoffs in ((100_000, 10**5), (2000, 10**5), (300, 10**6)):
        means = 100 * np.mean(over_seeds(partial(_weighted, count, payoffs), seeds), axis=0)
        row(f"{count:,} scenarios, {payoffs:.0e}", both(means[:2], ".1f"), f"{means[2]:.1f}")


def _guided(name, seed):
    case = CASES["swap 99.5%"]
    proxy, mean, spread = splits.PROXIES.get(name, (None, 0, 0))
    result = run(splits.TWO_FACTOR_SWAP, 0.995, max_payoffs=10**5, proxy=proxy, rng=seed)
    gaps, error = (
        mean + np.array(cases.normal_pair(0.995, spread)) - case.truth,
        result.diagnostics.proxy_error,
    )
    tested = [inside(error.var, gaps[0]), inside(error.es, gaps[1])] if proxy else [np.nan] * 2
    return [result.var, result.es] - case.truth, case.covered(result), tested


def proxy(seeds=200):
    heading(
        f"Your proxy, {seeds} seeds",
        "RMSE over that with none",
        "Covered, %",
        "`proxy_error` covered, %",
    )
    for name in (None, *splits.PROXIES):
        errors, covered, tested = np.swapaxes(over_seeds(partial(_guided, name), seeds), 0, 1)
        rmse = np.sqrt(np.nanmean(errors**2, axis=0))
        if name is None:
            plain = rmse
        else:
            row(
                name,
                both(rmse / plain, ".2f"),
                *(both(100 * it.mean(axis=0), ".1f") for it in (covered, tested)),
            )


def _planted(noise, height, payoffs, seed):
    """A region as likely as a clean run's blind spot, where no smooth function can find it."""
    edge = stats.norm.ppf(0.99)

    def model(chance):
        def loss(y):
            return np.where(
                1000 * y[:, 1] % 1 < chance, edge + height * (1 + 0.3 * np.tanh(y[:, 2])), y[:, 0]
            )

        return cases.noisy(loss, noise, splits.three_factors)

    chance = run(model(0), 0.99, max_payoffs=payoffs, rng=seed + 10**6).diagnostics.blind_spot
    result = run(model(chance), 0.99, max_payoffs=payoffs, rng=seed)
    grid = np.linspace(-8, 8, 100_001)
    z, cells = (grid[1:] + grid[:-1]) / 2, np.diff(ndtr(grid))
    values = np.append(z, edge + height * (1 + 0.3 * np.tanh(z)))
    masses, order = np.outer([1 - chance, chance], cells).ravel(), np.argsort(values)
    case = cases.Case(None, 0.99, *cases.discrete_pair(0.99, values[order], masses[order]))
    seen = result.confidence_interval().es.high > (cases.normal_pair(0.99)[1] + case.es) / 2
    return [chance, seen or not result.trusted, *(case.covered(result) | (not result.trusted))]


def blind(seeds=200):
    heading(
        f"A planted region, {seeds} seeds",
        "`blind_spot`",
        "Noticed, %",
        "Covered, or not trusted, %",
    )
    for noise, height, payoffs in (
        (0.5, 5, 10**5),
        (3, 1, 10**5),
        (3, 5, 10**5),
        (3, 30, 10**4),
        (3, 30, 10**5),
    ):
        chance, *shares = np.mean(
            over_seeds(partial(_planted, noise, height, payoffs), seeds), axis=0
        )
        title = f"noise {noise}, loss {height} past the VaR, {payoffs:.0e}"
        row(
            title,
            f"{chance:.1e}",
            f"{100 * shares[0]:.1f}",
            both(100 * np.array(shares[1:]), ".1f"),
        )


def _forecast(name, seed):
    model, alpha = CASES[name][:2]
    first, ratios = run(model, alpha, max_payoffs=10**5, rng=seed), []
    var, es = (intervals := first.confidence_interval()).var, intervals.es
    reached = max((var.high - var.low) / first.var, (es.high - es.low) / first.es) / 2
    for rtol in reached / np.array([1.5, 3]) if first.trusted else ():
        taken = run(model, alpha, rtol=rtol, max_payoffs=10**9, rng=seed + 10**6).n_inner
        ratios.append(first.diagnostics.payoffs_for(rtol) / taken)
    return ratios or [np.nan] * 2


def forecast(seeds=50):
    heading(
        f"`payoffs_for`, 1.5 / 3 times tighter, {seeds} seeds",
        "Median over what it took",
        "Within a factor 2, %",
    )
    for name in (
        "swap 85%",
        "swap 99.5%",
        "option",
        "put",
        "digital",
        "life",
        "bends",
        "hidden",
        "puts, 5 stocks",
    ):
        ratios = np.array(over_seeds(partial(_forecast, name), seeds))
        near = np.abs(np.log2(ratios)) <= 1
        row(name, both(np.nanmedian(ratios, axis=0), ".2f"), both(100 * near.mean(axis=0), ".0f"))


SECTIONS = {
    each.__name__: each for each in (levels, contributions, weights, proxy, blind, forecast)
}

if __name__ == "__main__":
    for argument in sys.argv[1:] or SECTIONS:
        name, *seeds = argument.split(":")
        SECTIONS[name](*map(int, seeds))
