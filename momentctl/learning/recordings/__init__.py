"""Tracks to arrays: check them against the swarm, clean them, and cut them into windows."""
