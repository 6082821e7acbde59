"""Tracing functions with JAX, and reading, comparing and differentiating the traces."""
