"""Change a controller in service as little as the goal allows."""
