"""Step a closed loop through time, with limits, noise and nonlinear plants."""
