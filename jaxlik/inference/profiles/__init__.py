"""Profile likelihoods of labels and of functions, and their intervals and regions."""
