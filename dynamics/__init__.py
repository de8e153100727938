"""Noise-aware nuclear dynamics."""
