"""From Pyomo to arrays: residuals, Jacobians and linear solves."""
