"""What every other layer stands on: models, constraints, observations and problems."""
