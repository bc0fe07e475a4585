"""The shapes of links, the obstacles around them, and the distances between these."""
