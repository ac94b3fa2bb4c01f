"""`compare`: variants of a loss on the same scenarios, and their differences."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

from mlsa_rs._api.estimate import estimate
from mlsa_rs._results.comparison import Comparison
from mlsa_rs.models._base import BaseModel
from mlsa_rs.models._variants import Variants


def compare(
    models: Mapping[str, BaseModel], alpha: float | Iterable[float], **options: Any
) -> Comparison:
    """Estimate VaR and ES of several variants together, with intervals for their differences.

    All variants are valued on the same scenarios and the same seeds, so most of their errors cancel
    in a difference. For that, let each draw its inner paths from the `rng` in the same way.

    Parameters
    ----------
    models
        From 2 to 20 models of the same scenarios, by name.
    alpha, options
        As for `estimate`. `max_payoffs` is for each model, and a tolerance applies to each one's
        own figures. The run goes on until all have met it.

    Examples
    --------
    >>> from mlsa_rs import Model
    >>> def holding(size):
    ...     def inner(rng, y, k):
    ...         return size * (y[:, None] + rng.standard_normal((len(y), k)))
    ...     return Model(lambda rng, n: rng.standard_normal(n), inner)
    >>> both = compare({"today": holding(1), "hedged": holding(0.9)}, 0.99, max_payoffs=2e4, rng=1)
    >>> round(both.difference("hedged", "today").var.value, 1)
    -0.2
    """
    return cast(Comparison, estimate(Variants(models), alpha, **options))
