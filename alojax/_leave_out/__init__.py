"""From a solution to left-out predictions and their risk."""
