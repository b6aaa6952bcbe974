// A shaft with a round groove, in millimetres. It stands for your CAD program: gmsh -0 shaft.geo -o shaft.step
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 80, 0, 0, 15};
Torus(2) = {0, 0, 0, 15, 5};
Rotate {{0, 1, 0}, {0, 0, 0}, Pi / 2} { Volume{2}; }
Translate {30, 0, 0} { Volume{2}; }
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
