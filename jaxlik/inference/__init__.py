"""What follows from an estimate: intervals, predictions and pictures."""
