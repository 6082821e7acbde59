"""Mixtures of groups."""
