"""What runs behind the drivers: one solver for each criterion, and the parts that they share."""
