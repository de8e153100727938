"""The real-space methods as the calculator sees them."""
