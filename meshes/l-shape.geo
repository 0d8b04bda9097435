// [0, 2]^2 without its upper right quarter. Make the mesh with: gmsh -2 l-shape.geo
size = 0.1;
Point(1) = {0, 0, 0, size};
Point(2) = {2, 0, 0, size};
Point(3) = {2, 1, 0, size};
Point(4) = {1, 1, 0, size / 2};
Point(5) = {1, 2, 0, size};
Point(6) = {0, 2, 0, size};
For k In {1 : 6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1 : 6};
Plane Surface(1) = {1};
Physical Curve("outer") = {1, 6};
Physical Curve("ends") = {2, 5};
Physical Curve("notch") = {3, 4};
Physical Surface("domain") = {1};
