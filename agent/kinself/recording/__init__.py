"""Puts what the cameras saw into the store, and derives the samples' poses from that."""
