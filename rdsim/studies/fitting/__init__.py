"""Estimate parameters from observations."""
