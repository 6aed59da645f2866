"""What chooses the rewards of each episode."""
