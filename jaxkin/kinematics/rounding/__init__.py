"""Rounding: how many digits each order keeps."""
