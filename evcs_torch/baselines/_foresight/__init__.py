"""What a planner expects of later slots: prices, load, arrivals and drivers' errors."""
