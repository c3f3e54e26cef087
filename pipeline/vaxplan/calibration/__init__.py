"""Fitting a study to its counts."""
