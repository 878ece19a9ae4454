"""Sources that depend on the unknowns, and systems: each step is an equation that is solved by iteration."""
