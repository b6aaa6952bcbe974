"""The distributed simplex mesh: readers, partition, ghosts, topology, geometry, search."""
