"""Helpers that know nothing of decision processes."""
