"""The estimator behind `estimate`, as docs/method.md writes it down. It only asks, and is told."""
