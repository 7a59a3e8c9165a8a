"""Linear solves with a policy's chain, x = b + Mx, and their transposes."""
