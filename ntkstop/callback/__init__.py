"""The Lightning front end. It holds no mathematics."""
