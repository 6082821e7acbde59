"""Compiled code: who owns it, how XLA is asked for it, and where it is kept between processes."""
