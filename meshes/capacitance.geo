// Two wires in a round shield, in millimetres. Mesh with: gmsh -2 capacitance.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 5};
Disk(2) = {-2, 0, 0, 1};
Disk(3) = {1.5, 1, 0, 0.5};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2, 3}; Delete; };
Physical Surface("air") = {4};
Physical Curve("thick") = {2};
Physical Curve("thin") = {3};
Physical Curve("shield") = {1};
Mesh.MeshSizeMax = 1.5;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
