"""Transfer functions with exact dead time, parameter ranges, reduction and fitting."""
