"""The linear theory in the user's own symbols: derived by SymPy, and checked in numbers."""
