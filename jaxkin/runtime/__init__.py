"""Record a function of one sample as a program, differentiate it, and run it. No kinematics."""
