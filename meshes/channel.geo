// A channel with five round pillars. Make the mesh with: gmsh -2 channel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 1.5};
Disk(2) = {1.3, 0.42, 0, 0.2};
Disk(3) = {1.3, 1.08, 0, 0.2};
Disk(4) = {2.0, 0.75, 0, 0.25};
Disk(5) = {2.7, 0.42, 0, 0.2};
Disk(6) = {2.7, 1.08, 0, 0.2};
BooleanDifference(7) = { Surface{1}; Delete; }{ Surface{2 : 6}; Delete; };

e = 1e-3;
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 1.5 + e, e};
Physical Curve("outlet") = Curve In BoundingBox{4 - e, -e, -e, 4 + e, 1.5 + e, e};
Physical Curve("banks") = {Curve In BoundingBox{-e, -e, -e, 4 + e, e, e},
                           Curve In BoundingBox{-e, 1.5 - e, -e, 4 + e, 1.5 + e, e}};
Physical Curve("pillars") = Curve In BoundingBox{1, 0.1, -e, 3, 1.4, e};
Physical Surface("water") = {7};
Mesh.MeshSizeMin = 0.07;
Mesh.MeshSizeMax = 0.07;
