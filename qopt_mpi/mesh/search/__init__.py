"""Finding points, lines and surfaces in the mesh."""
