"""What a fit minimises: points, scales and losses."""
