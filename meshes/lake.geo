// A lake with three islands. Make the mesh with: gmsh -2 lake.geo
size = 0.09;

// Each shore is a closed spline through points at a radius that varies with the angle.
Macro Shore
  first = newp;
  For k In {0 : 23}
    a = 2 * Pi * k / 24;
    r = 1 + lobes * Cos(3 * a + turn) + bays * Sin(5 * a);
    Point(first + k) = {cx + rx * r * Cos(a), cy + ry * r * Sin(a), 0, fine * size};
  EndFor
  Spline(n) = {first : first + 23, first};
  Curve Loop(n) = {n};
Return

n = 1; cx = 0; cy = 0; rx = 2.2; ry = 1.4; lobes = 0.12; bays = 0.05; turn = 0.6; fine = 1; Call Shore;
n = 2; cx = -0.9; cy = 0.25; rx = 0.36; ry = 0.44; lobes = 0.06; bays = 0; turn = 0; fine = 0.8; Call Shore;
n = 3; cx = 0.35; cy = -0.45; rx = 0.45; ry = 0.28; lobes = 0.04; turn = 2; Call Shore;
n = 4; cx = 1.05; cy = 0.4; rx = 0.27; ry = 0.27; lobes = 0; Call Shore;

Plane Surface(1) = {1 : 4};
Physical Curve("shore") = {1};
Physical Curve("islands") = {2 : 4};
Physical Surface("water") = {1};
