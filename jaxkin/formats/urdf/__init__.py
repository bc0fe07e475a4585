"""URDF, with what Drake, URDF+, Isaac Sim and example-parallel-robots add to close loops."""
