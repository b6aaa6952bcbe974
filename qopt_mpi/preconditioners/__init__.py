"""For each problem, its linear system with a multigrid."""
