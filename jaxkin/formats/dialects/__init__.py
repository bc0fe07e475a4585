"""What other programs add to both URDF and SDF. Each is read here once, for both."""
