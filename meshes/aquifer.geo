// A section through sand, clay and gravel, with a well's screen at the left of the gravel.
// Make the mesh with: gmsh -2 aquifer.geo
level[] = {0, 8, 12, 20};
For k In {0 : 3}
  Point(2 * k + 1) = {0, level[k], 0, 0.7};
  Point(2 * k + 2) = {100, level[k], 0, 2.5};
  Line(k + 1) = {2 * k + 1, 2 * k + 2};
EndFor
For k In {1 : 3}
  Line(10 + k) = {2 * k - 1, 2 * k + 1};
  Line(20 + k) = {2 * k, 2 * k + 2};
  Curve Loop(k) = {k, 20 + k, -(k + 1), -(10 + k)};
  Plane Surface(k) = {k};
EndFor

Physical Surface("gravel") = {1};
Physical Surface("clay") = {2};
Physical Surface("sand") = {3};
Physical Curve("well") = {11};
Physical Curve("lake") = {4};
