// A 4 m by 3 m slab, seen from above. The mesh knows nothing of the cable.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 3};
Physical Surface("slab") = {1};
Physical Curve("edge") = {1:4};
Mesh.MeshSizeMax = 0.2;
