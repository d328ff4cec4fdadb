"""Starts and optimisers."""
