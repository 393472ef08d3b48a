"""What users are shown: doubts, progress and pictures, from plain values."""
