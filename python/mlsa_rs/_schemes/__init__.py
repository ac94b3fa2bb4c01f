"""The paper's six schemes: their plans, their pilot, and the errors of a run."""
