"""Piecewise polynomials, their spaces, the terms of a form, and assembly."""
