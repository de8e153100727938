"""Markov chains over electron positions, on threads and ranks."""
