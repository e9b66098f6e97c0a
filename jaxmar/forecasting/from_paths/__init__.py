"""What is estimated from simulated paths: densities, and the derivatives of all answers."""
