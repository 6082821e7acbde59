"""The solvers: a file for each method, all obeying the protocol of `protocol.py`."""
