"""Layouts, matrices and the records that solvers take. No mesh is known here."""
