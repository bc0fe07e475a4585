"""A log against itself. Each check is a pure function from a `Recording` to its findings."""
