"""From a logged file to columns of numbers."""
