"""Confidence limits: Wald's, the bootstrap's, and the choice between the methods."""
