"""Veeser and Zanotti's E, from the discrete space to conforming functions."""
