"""Small things that every layer uses: names and shapes, warnings, random streams and devices."""
