"""Speed beside the tools that a control engineer would otherwise use."""
