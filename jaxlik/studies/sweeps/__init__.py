"""Follow the maxima as a parameter, the model, the data or the solver varies."""
