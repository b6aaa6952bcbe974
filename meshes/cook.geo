// Cook's membrane, graded towards the singular corner. Mesh with: gmsh -2 cook.geo
Point(1) = {0, 0, 0, 3};
Point(2) = {48, 44, 0, 2};
Point(3) = {48, 60, 0, 2};
Point(4) = {0, 44, 0, 0.05};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("left") = {4};
Physical Curve("right") = {2};
Physical Surface("membrane") = {1};

Field[1] = MathEval;
Field[1].F = "Min(0.05 + 0.2 * Sqrt(x^2 + (y - 44)^2), 2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
