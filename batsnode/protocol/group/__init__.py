"""Who takes part, how news travels among them, and how the transfer ends."""
