"""When to stop: each rule, followed over a training run."""
