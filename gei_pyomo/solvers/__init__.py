"""The solvers behind `solve`, and the Pyomo plugins."""
