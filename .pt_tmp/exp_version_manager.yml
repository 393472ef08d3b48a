regression: 3
