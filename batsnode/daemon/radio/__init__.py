"""Wireless cards: what they can do, and joining and leaving a cell."""
