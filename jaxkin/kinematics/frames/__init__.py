"""Frames: from the jets of the coordinates to the motions of joints, frames and points."""
