"""One controller against a family of plants."""
