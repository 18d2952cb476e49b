"""What can be said about a fit once it is found. Private."""
