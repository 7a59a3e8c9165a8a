"""Which states can reach which, on arrays and storage forms."""
