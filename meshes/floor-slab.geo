// A slab of 8 m by 6 m, with an opening of 2 m by 1.2 m.
xs[] = {0, 8, 8, 0, 5, 7, 7, 5};
ys[] = {0, 0, 6, 6, 4, 4, 5.2, 5.2};
For i In {0:7}
  Point(i + 1) = {xs[i], ys[i], 0, i < 4 ? 0.4 : 0.2};
EndFor
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(i + 4) = {i + 4, i % 4 + 5};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Physical Surface("slab") = {1};
Physical Curve("walls") = {1:3};
Physical Curve("continuous") = {4};
Physical Curve("opening") = {5:8};
