"""The functions that `autotune` exports."""
