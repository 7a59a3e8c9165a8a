"""The discounted reward: a method's iteration, its error bound, and refinement."""
