"""The built-in methods. Each registers in the entry-point group `autotune.methods`, as a plug-in does."""
