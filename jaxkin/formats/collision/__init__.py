"""Readers of the shapes of links and of scenes."""
