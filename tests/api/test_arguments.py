"""Every public argument, given hostile values: it works, or its error names it."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mlsa_rs as mlsa
from books import ASSETS, CALL

SWAP = mlsa.models.BachelierSwap()
PLAN = mlsa.Plan("ansa", (4,), (200,))
RESULT = mlsa.run(SWAP, mlsa.plan("asa", 0.01), 0.85, rng=1)
STUDY = mlsa.replicate(SWAP, mlsa.plan("asa", 0.01), 0.85, 5, rng=1)
EXECUTION = {"rng": 1, "workers": 1, "executor": None, "checkpoint": None, "progress": False}
STEPS = {"beta": 0.9, "gamma1": None, "offset": None, "start": None, "allocation": "clt"}
LAW = {"alpha": 0.9, "density": 0.1, "excess_variance": 1, "gamma1": 2, "beta": 1}


def then_run(make):
    """What is accepted must also run."""

    def call(**arguments):
        made = make(**arguments)
        if not isinstance(made, mlsa.Plan):
            mlsa.estimate(made, 0.9, max_cost=1e4, rng=1)
        elif made.cost < 1e6:
            mlsa.run(SWAP, made, 0.9, rng=1).to_dict()

    return call


FUNCTIONS = {
    "estimate": (
        mlsa.estimate,
        {
            "model": SWAP,
            "alpha": 0.9,
            "max_payoffs": None,
            "rtol": 0.3,
            "atol": 0,
            "target": "both",
            "confidence_level": 0.95,
            "max_cost": 3e4,
            "max_time": None,
            **EXECUTION,
        },
    ),
    "run": (mlsa.run, {"model": SWAP, "plan": PLAN, "alpha": 0.9, "max_cost": 1e6, **EXECUTION}),
    "replicate": (
        mlsa.replicate,
        {"model": SWAP, "plan": PLAN, "alpha": 0.9, "runs": 2, "max_cost": 1e6, **EXECUTION},
    ),
    "plan": (
        then_run(mlsa.plan),
        {"scheme": "amlsa", "accuracy": 0.1, "h0": None, "ratio": 2, "scale": 1, **STEPS},
    ),
    "Plan": (then_run(mlsa.Plan), {"scheme": "nsa", "inner": (4,), "iterations": (200,), **STEPS}),
    "Model": (mlsa.Model, {"outer": np.arange(5), "inner": print, "exact": print}),
    "jit": (mlsa.jit, {"outer_dim": 1, "inner_dim": 1, "prepare": None, "args": ()}),
    "swap": (then_run(mlsa.models.BachelierSwap), vars(SWAP)),
    "option": (then_run(mlsa.models.QuadraticOption), {"tau": 0.5}),
    "life": (then_run(mlsa.models.ParticipatingLife), vars(mlsa.models.ParticipatingLife())),
    "book": (
        then_run(mlsa.models.OptionBook),
        {"positions": [CALL], "assets": ASSETS, "rate": 0, "horizon": 0.1, "correlation": 0},
    ),
    "reference": (SWAP.reference, {"alpha": 0.9}),
    "interval": (RESULT.confidence_interval, {"confidence_level": 0.9}),
    "contains": (RESULT.confidence_region().contains, {"var": 1, "es": 1}),
    "ellipse": (STUDY.ellipse, {"reference": (1, 2), "confidence_level": 0.9}),
    "limits": (mlsa.limits.mlsa, {**LAW, "crossing": 1, "tail_noise": 1, "h0": 0.1, "ratio": 2}),
}
HOSTILE = [
    math.nan,
    math.inf,
    -math.inf,
    0,
    -1,
    1,
    1e-300,
    1e300,
    10**30,
    10**400,
    True,
    None,
    "x",
    "",
    b"x",
    1j,
    (),
    [1, 2],
    {},
    {"a": 1},
    np.ones((2, 2)),
    object(),
]


def attempt(function, name, value):
    call, defaults = FUNCTIONS[function]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            call(**{**defaults, name: value})
        except (ValueError, TypeError, mlsa.MlsaError) as error:
            return str(error)
    return name


ARGUMENTS = [(function, name) for function, (_, defaults) in FUNCTIONS.items() for name in defaults]


@pytest.mark.parametrize(("function", "name"), ARGUMENTS)
def test_hostile_values(function, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value in HOSTILE:
        assert name in attempt(function, name, value), value


#: Values that must be refused, though each has the right type.
OUT_OF_RANGE = {
    "alpha": [0, 1, -0.5, math.nan],
    "max_payoffs": [0, -1, 0.5, math.nan],
    "rtol": [-0.1, 1, math.nan],
    "atol": [-1, math.inf, math.nan],
    "confidence_level": [0, 1, math.nan],
    "max_cost": [0, -1, math.nan],
    "max_time": [0, -1, math.nan],
    "workers": [0, -1, 1.5, 10**6],
    "target": ["", "cvar"],
}


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_a_value_out_of_range_is_refused(name):
    call, defaults = FUNCTIONS["estimate"]
    for value in OUT_OF_RANGE[name]:
        with pytest.raises((ValueError, TypeError), match=name):
            call(**{**defaults, name: value})


@settings(max_examples=400, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(ARGUMENTS), st.floats() | st.floats(0, 1) | st.integers(-3, 40) | st.integers()
)
def test_any_number(argument, value):
    message = attempt(*argument, value)
    assert argument[1] in message or "max_cost" in message


def test_alpha_in_percent_or_upside_down():
    with pytest.raises(ValueError, match=r"alpha=0\.995"):
        mlsa.estimate(SWAP, 99.5)
    with pytest.warns(UserWarning, match=r"alpha=0\.99 was probably meant"):
        result = mlsa.estimate(SWAP, 0.01, rtol=0.05, target="var", rng=1)
    low, high = result.confidence_interval(0.9999).var
    assert low < SWAP.reference(0.01)[0] < high
