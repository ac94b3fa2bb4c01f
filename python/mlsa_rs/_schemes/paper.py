"""The paper's case study, beside the values that it prints."""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlsa_rs._report import charts
from mlsa_rs._report.text import Report
from mlsa_rs._results.study import Study
from mlsa_rs._runtime.session import Execution
from mlsa_rs._schemes.calls import prepared
from mlsa_rs._schemes.plan import Plan, plan
from mlsa_rs.models import BachelierSwap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ALPHA = 0.85
_SWAP = BachelierSwap()


class Printed(NamedTuple):
    """The paper's fitted covariance (VaR, both, ES) and its Monte Carlo ES variance."""

    covariance: tuple[float, float, float]
    es_variance: float


PRINTED = {
    "sa": Printed((4.94, 4.70, 12.55), 12.61),
    "asa": Printed((14.54, 8.65, 12.55), 12.61),
    "nsa": Printed((4.38, 2.62, 14.33), 15.28),
    "ansa": Printed((18.00, 3.46, 14.34), 15.28),
    "mlsa": Printed((12.30, 10.82, 264.10), 292.50),
    "amlsa": Printed((16.13, 12.65, 274.30), 269.39),
}


def plans() -> list[list[Plan]]:
    """The paper's settings, with the schemes that share their samples together, longest first."""
    exact = Plan("sa", (), (65536,), gamma1=1, offset=0, start=2)
    nested = Plan("nsa", (256,), (65536,), gamma1=0.1, offset=250, start=2)
    return [
        [exact, dataclasses.replace(exact, scheme="asa")],
        [nested, dataclasses.replace(nested, scheme="ansa")],
        [
            plan(name, 1 / 256, h0=1 / 32, gamma1=0.1, offset=1500, start=2)
            for name in ("mlsa", "amlsa")
        ],
    ]


class Outcome(NamedTuple):
    """A scheme's study, and its Monte Carlo ES variance by the formula as the paper prints it."""

    study: Study
    as_printed: float


def _as_printed(scheme: str, excess_variance: float, tail_noise: float) -> float:
    h0 = 1 / 32
    beta = 0.9
    if scheme == "mlsa":
        power = (2 * beta - 1) / (2 * (1 + beta))
        levels = excess_variance / (h0 * 2 ** (power / beta)) + tail_noise / (2**power - 1)
        excess_variance = h0**power * (2**power - 1) ** (1 / beta) * levels
    elif scheme == "amlsa":
        first = h0 ** (-3 / 8) * math.sqrt(1 - 2**-0.25) * excess_variance
        excess_variance = first + (h0 / 2) ** 0.25 * tail_noise
    return excess_variance / (1 - ALPHA) ** 2


def reproduce(
    runs: int, seed: int, workers: int | None, progress: bool | None
) -> dict[str, Outcome]:
    """A study of each scheme."""
    studies = {}
    for index, group in enumerate(plans()):
        execution = Execution(seed + index, workers, None, None, progress)
        label = " and ".join(member.scheme.upper() for member in group)
        with prepared(label, _SWAP, group[0], ALPHA, execution, runs) as (sampler, setting):
            finals = np.concatenate(list(sampler.whole_runs(0, runs, group)), axis=1)
        for member, states in zip(group, finals, strict=True):
            audit = dataclasses.replace(
                setting.audit,
                method=member.scheme,
                settings={**setting.audit.settings, "plan": dataclasses.asdict(member)},
            )
            own = dataclasses.replace(setting, plan=member, audit=audit)
            as_printed = _as_printed(member.scheme, *own.es_moments(states))
            studies[member.scheme] = Outcome(own.study(states), as_printed)
    return studies


def _centre(scheme: str) -> tuple[float, float]:
    """What a scheme's theorem centres its errors on: the true pair, or the nested one at h_L."""
    outer, *inner = _SWAP._loadings()
    widening = math.sqrt(1 + np.sum(np.square(inner)) / 256 / outer**2) if "ml" in scheme else 1
    var, es = _SWAP.reference(ALPHA)
    return var * widening, es * widening


def _beside(ours: float, printed: float) -> str:
    return f"{ours:.2f} ({printed:.2f}, {ours / printed - 1:+.0%})"


def tables(studies: dict[str, Outcome]) -> str:
    """Both of the paper's tables, ours first and theirs in brackets."""
    first = [["Scheme", "mean VaR", "mean ES", "VaR variance", "covariance", "ES variance"]]
    second = [["Scheme", "fitted", "Monte Carlo, printed formula", "corrected formula"]]
    for name, (study, as_printed) in studies.items():
        fitted = study.ellipse(_centre(name)).covariance
        printed = PRINTED[name]
        cells = list(map(_beside, fitted[np.triu_indices(2)], printed.covariance))
        first.append([name.upper(), *(f"{mean:.4f}" for mean in study.mean), *cells])
        second.append(
            [
                name.upper(),
                cells[2],
                _beside(as_printed, printed.es_variance),
                f"{study.es_variance:.2f}",
            ]
        )
    var, es = _SWAP.reference(ALPHA)
    unconverged = ", ".join(
        name.upper() for name, (study, _) in studies.items() if not study.converged
    )
    notes = [
        f"The true VaR and ES are {var:.4f} and {es:.4f}.",
        f"With the paper's steps, these have not converged: {unconverged or 'none'}.",
    ]
    erratum = "Both multilevel formulas are misprinted. The corrected ones are in mlsa_rs.limits."
    return "\n\n".join(
        [
            f"Covariance of the renormalised errors, {len(studies['sa'].study.var):,} runs: ours "
            "(printed, difference)",
            Report(first, notes).text(),
            "Variance of the renormalised ES error: ours (printed, difference)",
            Report(second, [erratum]).text(),
        ]
    )


def figure(studies: dict[str, Outcome]) -> "Figure":
    """The paper's six panels."""
    return charts.study_figure(
        [study._panel(_centre(name)) for name, (study, _) in studies.items()]
    )
