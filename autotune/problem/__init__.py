"""What is to be solved: the case, the goal, and the seam between methods and solvers."""
