"""Simulation, Monte Carlo studies and clusters."""
