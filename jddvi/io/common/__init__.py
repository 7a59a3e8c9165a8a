"""What every reader shares: labels, options, limits and messages."""
