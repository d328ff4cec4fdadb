"""What was asked: the equation, its domain and its conditions."""
