"""The shipped problem files and config layers."""
