"""Branches of steady states in one parameter, with their stability and special points."""
