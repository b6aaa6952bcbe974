"""Auxiliary-space multigrid on splines."""
