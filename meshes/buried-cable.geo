// A power cable 1 m under the ground, in metres. Mesh with: gmsh -2 buried-cable.geo
SetFactory("OpenCASCADE");
diameters[] = {30.3, 33.3, 64.3, 66.9, 68.5, 75.5};
For i In {0:5}
  Disk(i + 1) = {0, -1, 0, diameters[i] / 2000};
EndFor
Rectangle(7) = {-20, -20, 0, 40, 20};
BooleanFragments{ Surface{1:7}; Delete; }{}
Physical Surface("copper") = {1};
Physical Surface("screens") = {2, 4};
Physical Surface("insulation") = {3};
Physical Surface("sheath") = {5};
Physical Surface("jacket") = {6};
Physical Surface("soil") = {7};
Physical Curve("ground") = Curve In BoundingBox {-21, -0.1, -1, 21, 0.1, 1};

Transfinite Curve{1:6} = 33;
Field[1] = MathEval;
Field[1].F = "Max(0.012, 0.6 * Sqrt(x^2 + (y + 1)^2) - 0.012)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
