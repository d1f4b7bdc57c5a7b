"""Steady states of the discretised equation as curves in one parameter, and their eigenvalues."""
