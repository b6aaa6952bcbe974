// A round core in a round jacket.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.5};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("core") = {1};
Physical Surface("jacket") = {2};
Physical Curve("interface") = Abs(Boundary{ Surface{1}; });
Physical Curve("outside") = Abs(CombinedBoundary{ Surface{1, 2}; });
Mesh.MeshSizeMax = 0.08;
