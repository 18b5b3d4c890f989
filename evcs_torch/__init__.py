"""Learn to run an EV charging station."""
