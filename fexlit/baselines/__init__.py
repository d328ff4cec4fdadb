"""The methods that the paper compares FEX with."""
