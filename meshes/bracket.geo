// An angle bracket with a bore through its foot. Make the mesh with: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1.2, 1.5};
Box(2) = {0.5, -1, 0.5, 2, 3, 2};
Cylinder(3) = {1.3, 0.6, -1, 0, 0, 2, 0.3};
BooleanDifference(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };

e = 1e-3;
bore() = Surface In BoundingBox{0.9, 0.2, -e, 1.7, 1, 0.5 + e};
base() = Surface In BoundingBox{-e, -e, -e, 2 + e, 1.2 + e, e};
rest() = Surface{:};
rest() -= {bore(), base()};
Physical Surface("bore") = bore();
Physical Surface("base") = base();
Physical Surface("faces") = rest();
Physical Volume("part") = {4};
Mesh.MeshSizeMax = 0.16;
Mesh.MeshSizeFromCurvature = 16;
