// The source of the Gmsh files here: [0, 2] x [0, 1], saved with the options in their names.
Point(1) = {0, 0, 0, 0.7}; Point(2) = {2, 0, 0, 0.7}; Point(3) = {2, 1, 0, 0.7}; Point(4) = {0, 1, 0, 0.7};
For k In {1 : 4}
  Line(k) = {k, k % 4 + 1};
EndFor
Curve Loop(1) = {1 : 4};
Plane Surface(1) = {1};
Physical Curve("côté sud", 1) = {1};
Physical Curve("long", 2) = {1, 3};
Physical Curve(7) = {4};
Physical Surface("plate", 1) = {1};
Physical Surface("again", 2) = {1};
