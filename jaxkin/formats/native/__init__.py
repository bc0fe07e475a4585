"""jaxkin's own YAML."""
