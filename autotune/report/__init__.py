"""Tables and figures of a design, for the terminal, HTML and notebooks."""
