"""Controllers as difference equations: what the simulator steps and the exported code computes."""
