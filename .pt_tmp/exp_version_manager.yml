regression: 6
