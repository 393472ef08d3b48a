"""Every other loss is read through its gradient with respect to the network's outputs.

The code calls that gradient the slope, to tell it from the gradients with respect to the weights.
"""
