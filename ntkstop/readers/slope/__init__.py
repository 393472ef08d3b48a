"""Every other loss, read through its gradient with respect to the network's outputs."""
