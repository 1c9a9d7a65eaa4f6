"""The one path: seed, optimize, verify."""
