"""The workers that compute a study's trials."""
