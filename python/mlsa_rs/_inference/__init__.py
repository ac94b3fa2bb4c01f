"""From a sample and its predictions to VaR, ES and named error terms. All of it is pure."""
