// A round aquifer of radius 100 m: 12 m of gravel under 8 m of sand.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 12, 100};
Cylinder(2) = {0, 0, 12, 0, 0, 8, 100};
BooleanFragments{ Volume{1, 2}; Delete; }{}
Physical Volume("gravel") = {1};
Physical Volume("sand") = {2};
Physical Surface("rim") = {1, 4};
Field[1] = MathEval;
Field[1].F = "9 + 0.13 * Sqrt(x^2 + y^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
