"""The one boundary at which values from any source become typed columns."""
