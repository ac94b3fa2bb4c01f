"""A regression of the loss on the scenario: fitted here, and evaluated in Rust."""
