"""Bounds that hold at every frequency and for every plant in a box, by branch and bound."""
