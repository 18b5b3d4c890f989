"""State, allocation and step: pure tensor functions, and the fused CPU kernel."""
