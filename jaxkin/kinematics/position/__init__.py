"""Position: where a sample sets out from, and how it gets to its coordinates or its target."""
