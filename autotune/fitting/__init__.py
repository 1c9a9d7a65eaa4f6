"""Output-error fitting of low-order models with dead time to measured signals."""
