"""What a problem suggests to build formulas from: leaves, factors and parts of its statement."""
