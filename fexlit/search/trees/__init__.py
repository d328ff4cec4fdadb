"""The family of trees, among which closed forms are sought."""
