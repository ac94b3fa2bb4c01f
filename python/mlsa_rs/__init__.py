"""Value-at-Risk and Expected Shortfall of a loss that needs nested simulation."""

from mlsa_rs import limits, models
from mlsa_rs._api.assess import assess
from mlsa_rs._api.check import ModelCheck, check
from mlsa_rs._api.compare_schemes import compare_schemes
from mlsa_rs._api.estimate import compare, estimate
from mlsa_rs._api.over_time import over_time
from mlsa_rs._api.tune import tune
from mlsa_rs._calls.proxy import Proxy
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._core import __version__
from mlsa_rs._errors import ConvergenceWarning, InputWarning, MlsaError, ModelError
from mlsa_rs._jobs.job import Job
from mlsa_rs._results.comparison import Comparison
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._results.study import Study
from mlsa_rs._results.timeline import Timeline
from mlsa_rs._schemes.calls import replicate, run
from mlsa_rs._schemes.plan import Plan, plan
from mlsa_rs._tables.reading import read_scenarios
from mlsa_rs.models._jit import jit
from mlsa_rs.models._numpy import Model

__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "InputWarning",
    "Job",
    "MlsaError",
    "Model",
    "ModelCheck",
    "ModelError",
    "Plan",
    "Profile",
    "Proxy",
    "Result",
    "Study",
    "Timeline",
    "Valuations",
    "__version__",
    "assess",
    "check",
    "compare",
    "compare_schemes",
    "estimate",
    "jit",
    "limits",
    "models",
    "over_time",
    "plan",
    "read_scenarios",
    "replicate",
    "run",
    "tune",
]
