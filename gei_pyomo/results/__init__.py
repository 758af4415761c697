"""Equilibria, their certificates, tables and plots."""
