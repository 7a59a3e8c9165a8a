"""The total reward: its values, and their enclosure from below and above."""
