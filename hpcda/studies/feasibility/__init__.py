"""How many particles would a particle filter need? Slivinski and Snyder's method as a tool."""
