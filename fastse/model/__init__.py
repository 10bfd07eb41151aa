"""The network and its measurements, as the user gives them."""
