"""The study database, and the sweeps and searches that fill it."""
