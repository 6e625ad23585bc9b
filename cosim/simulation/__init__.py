"""The closed loop, with no process or socket: the controller's half, the grid's half, and what joins them."""
