"""The `jaxlik` command. It parses, calls the library and prints; it holds no numerics."""
