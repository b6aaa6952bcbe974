"""Faster ways to the same matrices. Without them everything is slower and still right."""
