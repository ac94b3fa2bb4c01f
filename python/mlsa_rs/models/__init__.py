"""Built-in models, which run wholly in Rust."""

from mlsa_rs.models._book import OptionBook
from mlsa_rs.models._builtin import BachelierSwap, ParticipatingLife, QuadraticOption

__all__ = ["BachelierSwap", "OptionBook", "ParticipatingLife", "QuadraticOption"]
