"""Numerical methods. They see a function, bounds and a linear solve, and no economics."""
