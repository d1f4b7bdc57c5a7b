"""What ``benchmarks/gpu.py`` runs. Each check is a function that returns its figures, or raises."""
