"""`python -m mlsa_rs`, the same as `mlsa-rs`."""

from mlsa_rs._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
