"""A survey of a scan that has many faults, or whose conditions are not known.

It finds the conditions and all failed meters at a cost that grows with the network alone. Wherever the model
itself may be wrong, it blames nothing, and leaves the place to the exact searches.
"""
