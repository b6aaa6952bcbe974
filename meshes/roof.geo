// A section of a roof, in millimetres. Mesh with: gmsh -2 roof.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 41.5, 0, 500, 6};
Rectangle(2) = {0, 36.5, 0, 15, 5};
Rectangle(3) = {0, 0, 0, 500, 1.5};
Rectangle(4) = {0, 1.5, 0, 1.5, 33.5};
Rectangle(5) = {0, 35, 0, 15, 1.5};
Rectangle(6) = {0, 0, 0, 500, 47.5};
BooleanDifference(7) = { Surface{6}; Delete; }{ Surface{1:5}; };
Coherence;                   // neighbours share their edges
Physical Surface("concrete") = {1};
Physical Surface("wood") = {2};
Physical Surface("aluminium") = {3:5};
Physical Surface("insulation") = {7};
Physical Curve("inside") = Curve In BoundingBox {-1, -1, -1, 501, 1, 1};
Physical Curve("outside") = Curve In BoundingBox {-1, 47, -1, 501, 48, 1};
Mesh.MeshSizeMax = 15;
