"""Whole datasets: planning work units, running them on workers or on Ray, and going on after a stop."""
