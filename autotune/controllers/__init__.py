"""Controller structures, their forms and their discrete versions."""
