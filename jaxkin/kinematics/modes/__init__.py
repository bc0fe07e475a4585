"""The search for every assembly mode, and for every posture."""
