"""A test on the plant itself: its devices, its moves, and the checks that end it."""
