"""Plots, sentences and the HTML page."""
