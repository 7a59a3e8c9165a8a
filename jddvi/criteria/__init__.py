"""What a backup proves, for each way of adding up rewards."""
