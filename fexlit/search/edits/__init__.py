"""The family of formulas that grow by general edits, and are fitted as compiled tapes."""
