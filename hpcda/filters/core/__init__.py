"""What the global and the local filters share: one Kalman update, and one inflation."""
