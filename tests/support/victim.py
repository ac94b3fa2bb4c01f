"""A run in a process of its own, which a test kills."""

import mlsa_rs as mlsa
from mlsa_rs._runtime import checkpoint


def run(path, pipe):
    # Saving after every batch makes it likely that some kills land in the middle of a save.
    checkpoint._SAVE_EVERY, checkpoint._SAVING_SHARE = 0, 1
    pipe.send("started")
    mlsa.estimate(mlsa.models.BachelierSwap(), 0.85, rtol=0.002, rng=1, checkpoint=path)
