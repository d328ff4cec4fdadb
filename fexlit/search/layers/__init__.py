"""The family of layered formulas, which gain accuracy as they grow."""
