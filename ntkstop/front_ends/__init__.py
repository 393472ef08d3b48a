"""Each trainer's hooks, translated into the calls of a `Run`."""
