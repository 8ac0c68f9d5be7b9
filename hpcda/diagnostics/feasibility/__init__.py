"""Estimators of how unequal a particle filter's weights would be: Slivinski and Snyder."""
