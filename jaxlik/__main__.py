"""`python -m jaxlik` is the `jaxlik` command."""

from jaxlik.cli.main import console

if __name__ == "__main__":
    console()
