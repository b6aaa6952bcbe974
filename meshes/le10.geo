// NAFEMS LE10, in metres. Mesh with: gmsh -3 le10.geo
Point(1) = {0, 0, -0.3};
Point(2) = {2, 0, -0.3};
Point(3) = {3.25, 0, -0.3};
Point(4) = {0, 2.75, -0.3};
Point(5) = {0, 1, -0.3};
Line(1) = {2, 3};
Ellipse(2) = {3, 1, 3, 4};
Line(3) = {4, 5};
Ellipse(4) = {5, 1, 2, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
// Each extrusion gives its top, its volume, and its sides in the order of the curves.
low[] = Extrude {0, 0, 0.3} { Surface{1}; };
high[] = Extrude {0, 0, 0.3} { Surface{low[0]}; };
middle[] = Boundary{ Surface{low[0]}; };
Physical Surface("front") = {low[2], high[2]};
Physical Surface("outer") = {low[3], high[3]};
Physical Surface("left") = {low[4], high[4]};
Physical Surface("top") = {high[0]};
Physical Curve("midline") = {middle[1]};
Physical Volume("plate") = {low[1], high[1]};
Mesh.MeshSizeMax = 0.45;
MeshSize{ Point In BoundingBox {1.9, -0.1, -1, 2.1, 0.1, 1} } = 0.15;
Mesh.ElementOrder = 2;
