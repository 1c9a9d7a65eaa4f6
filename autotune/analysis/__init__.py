"""Plant and controller together: stability, peaks, margins, mu, responses and simulation."""
