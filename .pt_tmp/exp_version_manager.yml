regression: 1
