// An angle bracket with a rib and a hole, in millimetres. Mesh with: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 8, 40, 60};
Box(2) = {0, 0, 52, 80, 40, 8};
Point(101) = {8, 17, 52};
Point(102) = {48, 17, 52};
Point(103) = {8, 17, 12};
Line(101) = {101, 102};
Line(102) = {102, 103};
Line(103) = {103, 101};
Curve Loop(101) = {101:103};
Plane Surface(101) = {101};
rib[] = Extrude {0, 6, 0} { Surface{101}; };
BooleanUnion(10) = { Volume{1}; Delete; }{ Volume{2, rib[1]}; Delete; };
Cylinder(11) = {64, 20, 50, 0, 0, 12, 7};
BooleanDifference(12) = { Volume{10}; Delete; }{ Volume{11}; Delete; };
Physical Surface("wall") = Surface In BoundingBox {-1, -1, -1, 1, 41, 61};
Physical Surface("hole") = Surface In BoundingBox {56, 12, 51, 72, 28, 61};
Physical Volume("steel") = {12};

Mesh.MeshSizeMax = 7.5;
Mesh.MeshSizeFromCurvature = 10;
