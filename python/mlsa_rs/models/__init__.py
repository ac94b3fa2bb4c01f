"""Built-in models, which run wholly in Rust."""

from mlsa_rs.models._book import OptionBook
from mlsa_rs.models._life import ParticipatingLife
from mlsa_rs.models._quadratic import QuadraticOption
from mlsa_rs.models._swap import BachelierSwap

__all__ = ["BachelierSwap", "OptionBook", "ParticipatingLife", "QuadraticOption"]
