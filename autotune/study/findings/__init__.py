"""Tables and plots, worked out from the stored trials."""
