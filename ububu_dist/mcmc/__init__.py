"""Ordinary Markov chains: Metropolised RHMC in a run's coordinates, and plain draws from it."""
