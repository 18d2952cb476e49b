"""What is minimised. Private."""
