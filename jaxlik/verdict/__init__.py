"""What an end point is, whatever the solver claims."""
