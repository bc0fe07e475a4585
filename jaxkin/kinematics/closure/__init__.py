"""Closure: the equations at one configuration, their matrix H and its passive block."""
