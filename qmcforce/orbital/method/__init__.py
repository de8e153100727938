"""The orbital-space methods behind the `Method` seam."""
