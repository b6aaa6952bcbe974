"""What is computed from a problem and its solution."""
