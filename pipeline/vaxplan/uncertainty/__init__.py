"""Policies and outcomes across the posterior."""
