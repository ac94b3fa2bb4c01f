"""The true VaR and ES of the cases in shaped.py, from the exact losses of many scenarios."""

from functools import partial

import numpy as np

from harness import over_seeds, shaped

BATCHES, SIZE = 400, 50_000


def largest(name, seed):
    case = shaped.SHAPED[name]
    losses = case.model.exact(case.model.outer(np.random.default_rng([seed, 1]), SIZE))
    return np.sort(losses)[-round(1.3 * SIZE * (1 - case.alpha)) :]


if __name__ == "__main__":
    for name, case in shaped.SHAPED.items():
        tail = np.sort(np.concatenate(over_seeds(partial(largest, name), BATCHES)))
        tail = tail[-round(BATCHES * SIZE * (1 - case.alpha)) :]
        print(f"{name}: {tail[0]:.6g}, {tail.mean():.6g}", flush=True)
