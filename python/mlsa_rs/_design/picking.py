"""Draws new picks: plainly for the pilot, and later along the proxy."""

import math

import numpy as np

from mlsa_rs._design import schedule
from mlsa_rs._design.allocation import even, water_fill
from mlsa_rs._design.design import REACH, Design
from mlsa_rs._design.source import Intensity
from mlsa_rs._inference import belief as working
from mlsa_rs._measures.law import sums
from mlsa_rs._types import Array

#: The intensity is tabulated at this many points for each level.
_POINTS = 200


def pilot(payoffs: int, most: float) -> tuple[Intensity, int]:
    """The intensity of at most `most` picks that ignore the loss, and the paths of each."""
    least = schedule.LEAST_PICK
    count = min(payoffs // least, most)
    return Intensity.flat(max(int(count), 1)), least * max(int(payoffs / count) // least, 1)


def _wanted(design: Design) -> tuple[Array, Array, Array]:
    """A grid of the proxy's values, with each one's probability and its best relative intensity."""
    belief, law = design.belief, design.belief.law
    widths = REACH * np.hypot([kernel.bandwidth for kernel in design.kernels], design.scatter)
    low, high = min(design.pairs[:, 0] - widths), max(design.pairs[:, 1] + widths)
    grid = np.linspace(low, high, _POINTS * len(widths))
    stakes = design.stakes(grid, grid, np.full(len(grid), design.scatter**2))
    unseen = belief.missed * design.tails[0] * design.surprise
    cells = np.clip(np.rint((law.values - low) / (grid[1] - low)), 0, len(grid) - 1)
    masses = sums(cells.astype(np.intp), law.masses, len(grid))
    return grid, masses, np.sqrt((stakes + unseen) * design.deep_paths(grid)) + 1e-100


def _unscreened(design: Design) -> tuple[float, float]:
    """The scenarios still to be looked at, anywhere, before a run may stop at its horizon, and the
    paths that each needs. They are those of the level for which that costs most.
    """
    if not design.goal.has_tolerance:
        return 0.0, 0.0
    widths, settings = 2 * design.state.unit * design.errors, design.settings
    needed = schedule.screening_needed(design.answer, design.goal, widths, settings)
    needed = np.minimum(needed, design.size or math.inf) - design.answer.screened
    paths = working.clearing_paths(design.belief, design.pairs[:, 0], design.scales, settings)
    paths = np.maximum(paths, schedule.LEAST_PICK)
    at = np.argmax(needed * paths)
    return float(needed[at]), float(paths[at])


def along_proxy(design: Design, payoffs: int, most: float) -> tuple[Intensity, int]:
    """The intensity of at most `most` picks (method, equation 16), and the paths of each."""
    settings, proxy = design.settings, design.state.proxy
    needed, clearing = _unscreened(design)
    picks = settings.training + settings.training_a_factor * (len(proxy.centre) if proxy else 0)
    training = picks * max(payoffs / settings.pilot, 1) ** 0.25
    paths = min(payoffs / training, float(design.deep_paths(design.pairs[:, 0]).min()) / 4)
    defensive = settings.defensive
    if needed > 0:
        defensive = float(np.clip(needed * clearing / payoffs, defensive, settings.most_defensive))
        paths = max(min(paths, defensive * payoffs / needed), min(clearing, 4 * payoffs / training))
    if math.isfinite(design.goal.max_requests):
        paths = max(paths, payoffs / most)

    grid, masses, wanted = _wanted(design)
    shape = (1 - defensive) * wanted / (wanted @ masses) + defensive
    # A proxy with next to no spread may ask for picks where hardly any scenario lies.
    pool = max(settings.free_pool, settings.pool_a_payoff * payoffs)
    ceiling = max(min(design.slot.scenarios / 2, pool), 1)
    if design.size:
        ceiling = max(design.size, design.belief.law.count)
    if design.goal.has_tolerance and not design.size:
        # Toward a tolerance scenarios count as cost, so few are drawn only to be passed over.
        least = max(settings.training / design.tails.min(), 2 * needed)
        ceiling = min(ceiling, max(design.belief.law.count / 2, payoffs / 4, least))
    # Once all that matter most would be picked, the rest of the payoffs go to depth.
    fullest = shape * (1 / defensive if needed > 0 else 2 / shape.max())
    paths = max(paths, payoffs / float(ceiling * masses @ np.minimum(fullest, 1)))
    each, step = 2 * even(paths / 2 + 0.9), grid[1] - grid[0]
    table = water_fill(shape, masses, min(payoffs / each, most), ceiling)
    return Intensity(grid[0] - step, step, np.pad(table, 1, mode="edge")), each
