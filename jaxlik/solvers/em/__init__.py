"""The EM family. All of them work from one description of the missing data."""
