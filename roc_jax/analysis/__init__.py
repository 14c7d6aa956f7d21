"""What a pulse is worth: its budget, its filter functions and the Monte Carlo check."""
