"""The default backend. It computes what `backend.plain` does, with less compiling and waiting."""
