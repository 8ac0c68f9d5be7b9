"""An ensemble's statistics, its scores, and warnings about its health."""
