"""The search over widths, for networks and random features alike."""
