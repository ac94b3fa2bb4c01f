"""The time of a whole call of `estimate`, in turn with its peers. Name sections to run only those.

The section `release` builds the commit RELEASE of this repository into benches/runs/, once.
"""

import json
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

import mlsa_rs as mlsa
from harness import CASES, ROOT, cases, cost, heading, laps, on_cores, row, speed_up
from mlsa_rs._stats.order import var_es

RELEASE = "01122c7"
BLOCK, TURNS = 2**15, 2


def swap_payoffs(rng, y):
    return cases.SWAP_SPREAD * y + [7.191981, 5.049052, 2.556081] @ rng.standard_normal((3, len(y)))


def option_payoffs(rng, y):
    return (y + rng.standard_normal(len(y))) ** 2 / 2 - 1


def life_payoffs(rng, y, life=CASES["life"].model):
    assets = reserve = life.reserve
    for year in range(1, life.years + 1):
        z, drift = (y, life.drift) if year == 1 else (rng.standard_normal(len(y)), life.rate)
        move, payout = life.volatility * z + drift - life.volatility**2 / 2, life.payout
        credited = reserve * (1 + np.maximum(life.participation * move, life.guarantee))
        assets = assets * np.exp(move) - (1 if year == life.years else payout) * credited
        reserve = credited * (1 - payout)
    return life._own_funds() - np.exp(-life.rate * (life.years - 1)) * assets


#: Each model's payoffs in NumPy, and its exact loss.
RIVALS = {
    "swap 99.5%": (swap_payoffs, lambda y: cases.SWAP_SPREAD * y),
    "option": (option_payoffs, lambda y: (y**2 - 1) / 2),
    "life": (life_payoffs, CASES["life"].model._loss),
}


def regress(payoffs, degree, count, rng):
    gram = along = 0
    for start in range(0, count, BLOCK):
        powers = np.ones((degree + 1, min(BLOCK, count - start)))
        y = rng.standard_normal(powers.shape[1])
        for at in range(degree):
            np.multiply(powers[at], y, out=powers[at + 1])
        gram, along = gram + powers @ powers.T, along + powers @ payoffs(rng, y)
    return np.linalg.solve(gram, along)


def measure(fit, y, alpha):
    losses = np.concatenate(
        [np.polyval(fit[::-1], it) for it in np.array_split(y, len(y) // BLOCK + 1)]
    )
    losses.partition(rank := int(alpha * len(y)))
    return np.array([losses[rank], losses[rank:].mean()])


def least_squares(name, degree, payoffs, pool, rng):
    fit = regress(RIVALS[name][0], degree, payoffs, rng)
    return measure(fit, rng.standard_normal(pool), CASES[name].alpha)


def best_sizes(name, degree, rmse, rng, trial=200_000):
    """The least time to both errors, with its payoffs and pool. None if the bias is too large."""
    (payoffs, exact), (_, alpha, *_), truth = RIVALS[name], CASES[name], CASES[name].truth
    grid = ndtri((np.arange(trial) + 0.5) / trial)
    limit = np.polyfit(grid, exact(grid), degree)[::-1]
    if ((room := rmse**2 - (measure(limit, grid, alpha) - truth) ** 2) <= 0).any():
        return None
    start = time.perf_counter()
    fits = [regress(payoffs, degree, trial, rng) for _ in range(60)]
    middle = time.perf_counter()
    pools = [measure(limit, rng.standard_normal(trial), alpha) for _ in range(60)]
    seconds = np.diff([start, middle, time.perf_counter()]) / 60 / trial
    variances = trial * np.var([[measure(it, grid, alpha) for it in fits], pools], axis=1, ddof=1)
    options = [
        (variances / room / [[share], [1 - share]]).max(axis=1)
        for share in np.linspace(0.02, 0.98, 49)
    ]
    return min((seconds @ sizes, degree, *map(int, sizes)) for sizes in options)


@on_cores(1)
def regression():
    rng = np.random.default_rng(0)
    for name in RIVALS:
        ours = partial(mlsa.estimate, *CASES[name][:2], rtol=0.005, workers=1)
        pairs = np.array([[(it := ours(rng=seed)).var, it.es] for seed in range(60)])
        rmse = np.sqrt(((pairs - CASES[name].truth) ** 2).mean(axis=0))
        title = f"NumPy LSMC's time to our RMSE at rtol 0.5% over ours, {name}"
        if not (
            able := list(filter(None, (best_sizes(name, at, rmse, rng) for at in range(1, 9))))
        ):
            row(title, "never", "every degree up to 8 has a larger bias")
            continue
        _, degree, payoffs, pool = min(able)
        peer = partial(least_squares, name, degree, payoffs, pool, rng)
        times = laps({"peer": peer, "ours": partial(ours, rng=rng)}, 11)
        theirs, mine = (np.median(each) for each in times.values())
        sizes = f"degree {degree}, {payoffs:.2g} payoffs and {pool:.2g} scenarios"
        row(title, f"{theirs / mine:.1f}x", f"{mine:.2f} against {theirs:.2f} s, at {sizes}")


def quadratic(model, rng):
    y = model.outer(rng, 100_000)
    first, second = np.triu_indices(width := y.shape[1])
    design = np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second]])
    fit, form = (
        np.linalg.solve(design.T @ design, design.T @ model.inner(rng, y, 1)[:, 0]),
        np.zeros((width, width)),
    )
    form[first, second] = fit[width + 1 :]
    pools = (model.outer(rng, 20_000) for _ in range(50))
    losses = [fit[0] + np.einsum("ij,ij->i", y @ form + fit[1 : width + 1], y) for y in pools]
    return var_es(np.sort(np.concatenate(losses)), 0.99)


@on_cores(1)
def overhead():
    model, inside, rng = CASES["20 noisy factors"].model, [], np.random.default_rng(0)

    def timed(function, *arguments):
        start, output = time.perf_counter(), function(*arguments)
        inside.append(time.perf_counter() - start)
        return output

    watched = mlsa.Model(partial(timed, model.outer), partial(timed, model.inner))
    ours = partial(mlsa.estimate, watched, 0.99, max_payoffs=100_000, rng=rng, workers=1)
    whole, peer = (
        each.mean() for each in laps({1: ours, 2: partial(quadratic, model, rng)}, 7).values()
    )
    own = whole - sum(inside) / 7
    detail = f"{own:.2f} against {peer:.2f} s; {whole:.2f} s with the model's own"
    row(
        "Our own time on 20 factors and 1e5 payoffs, over a quadratic LSMC's",
        f"{own / peer:.2f}x",
        detail,
    )


_TIMED = """
import json, resource, sys, time
sys.path[:0] = sys.argv[1:3]
import cases, shaped, mlsa_rs as mlsa
name, rtol, workers, seeds, more = json.loads(sys.argv[3])
known = {**cases.STANDARD, **cases.PORTFOLIOS, "70 factors": shaped.linear(70, 3, 0.99)}
case = known.get(str(name))
model, alpha = case[:2] if case else (cases.random_book(*name), 0.975)
mlsa.estimate(model if case else cases.random_book(8, 2), alpha, max_payoffs=20_000, rng=0)
start = time.perf_counter()
for seed in seeds:
    assert mlsa.estimate(model, alpha, rtol=rtol, rng=seed, workers=workers, **more).converged
print((time.perf_counter() - start) / len(seeds), resource.getrusage(0).ru_maxrss / 1024)
"""


def apart(name, rtol, workers, seeds, place="", **more):
    """The seconds a call and the peak megabytes, in a process that imports from `place` first."""
    call = json.dumps([name, rtol, workers, list(seeds), more])
    command = [sys.executable, "-c", _TIMED, str(place), str(ROOT / "tests" / "support"), call]
    with on_cores(workers):
        return np.array(subprocess.check_output(command).split(), dtype=float)


def release():
    if not (place := ROOT / "benches" / "runs" / RELEASE).exists():
        source = f"git+{ROOT.as_uri()}@{RELEASE}"
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", place]
        subprocess.run([*install, source], check=True)
    built_in = ("swap 85%", "swap 99.5%", "option", "life")
    groups = {
        "built-in models, rtol 2%": [(it, 0.02, 8, {}) for it in built_in],
        "built-in models, rtol 0.1%": [(it, 0.001, 1, {}) for it in built_in[1:]],
        "1,000 options, rtol 1%": [([1000, 50, it], 0.01, 1, {}) for it in cases.MIXES],
        "70 factors, 100,000 payoffs": [("70 factors", None, 1, {"max_payoffs": 100_000})],
    }
    for title, calls in groups.items():
        turns = [
            [
                apart(name, rtol, 2, range(at * count, (at + 1) * count), it, **more)[0]
                for it in (place, "")
            ]
            for name, rtol, count, more in calls
            for at in range(TURNS)
        ]
        then, now = np.reshape(turns, (len(calls), TURNS, 2)).mean(axis=1).T
        detail = (
            f"{now.mean():.2f} against {then.mean():.2f} s; the least is {min(then / now):.2f}x"
        )
        row(
            f"{RELEASE}'s time over ours, {title}",
            f"{np.exp(np.log(then / now).mean()):.2f}x",
            detail,
        )


def nesting():
    case = CASES["swap 99.5%"]
    ours = np.mean([cost(mlsa.estimate(*case[:2], rtol=0.001, rng=seed)) for seed in range(8)])
    title = "Ideal plain nesting's cost over ours, swap 99.5%, rtol 0.1%"
    row(title, f"{case.plain_cost * 5**3 / ours:,.0f}x", f"{ours:.2g} scenarios and payoffs")


def books():
    small = partial(apart, [1000, 50], 0.01, 2, range(3))
    (seconds, _), (split, memory) = small(), small(contributions=True)
    row(
        "That book by position, over its totals alone",
        f"{split / seconds:.2f}x",
        f"{split:.1f} s, {memory:.0f} MB",
    )
    large, memory = apart([10_000, 500], 0.01, 2, range(2))
    row(
        "10,000 options on 500 assets, over that book",
        f"{large / seconds:.1f}x",
        f"{large:.1f} s, {memory:.0f} MB",
    )
    book = cases.random_book(1000, 50)
    nested = object.__new__(cases.NestedBook)
    vars(nested).update(vars(book))
    times = laps(
        {
            it: partial(mlsa.estimate, model, 0.975, rng=1)
            for it, model in enumerate((nested, book))
        },
        1,
    )
    row(
        "That book by paths alone, over that with formulas",
        f"{times[0][0] / times[1][0]:.1f}x",
        f"{times[0][0]:.1f} s",
    )


def cores():
    calls = {
        "swap 85%, rtol 0.2%": partial(mlsa.estimate, CASES["swap 85%"].model, 0.85, rtol=0.002),
        "swap 85%, rtol 0.05%": partial(mlsa.estimate, CASES["swap 85%"].model, 0.85, rtol=0.0005),
        "1,000 options, rtol 1%": partial(mlsa.estimate, cases.random_book(1000, 50), 0.975),
    }
    for name, call in calls.items():
        row(f"Two cores over one, {name}", *speed_up(partial(call, rng=1), 5))


SECTIONS = {each.__name__: each for each in (regression, overhead, release, nesting, books, cores)}

if __name__ == "__main__":
    heading("Measure", "Result", "Detail")
    with threadpool_limits(1):
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
