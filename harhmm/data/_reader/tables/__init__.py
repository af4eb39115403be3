"""From bytes to a `Table`: a header, the lines above it, and blocks of cells."""
