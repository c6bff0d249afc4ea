"""Fits lenses, descriptions and tools to samples. It reads no store, and changes nothing."""
