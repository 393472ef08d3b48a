regression: 5
