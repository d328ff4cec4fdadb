"""Whether a formula is a solution, however it was found."""
