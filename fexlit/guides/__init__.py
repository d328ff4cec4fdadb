"""Numerical solutions and random paths, which steer a search and check its answer."""
