"""The benchmark against DOLFINx and NGSolve; scripts/benchmark runs it."""
