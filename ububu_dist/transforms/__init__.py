"""The mode, and the coordinates that chains run in: x = centre + A z."""
