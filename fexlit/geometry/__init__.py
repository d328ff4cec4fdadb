"""Where a problem lives: domains, points in them, and where expressions break."""
