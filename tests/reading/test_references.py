"""Files that refer to others, and Abaqus' shortened words."""

import meshio
import numpy as np
import pytest

import femflow as ff
from tests.reading.mesh_files import HALVES, SQUARE, read
from tests.reference.cases import cell_volumes

NODES, CELL = "1,0,0\n2,3,0\n3,3,1\n4,0,1\n", "*ELEMENT,TYPE=CPS4,ELSET=all\n1,1,2,3,4\n"


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / next(iter(files))


def test_abaqus_includes_are_found_from_the_deck(tmp_path, monkeypatch):
    files = {
        "job.inp": '*incl, inp="The Mesh\\all.msh"\n*STEP\n*INCLUDE,INPUT=lost.dlo\n*END STEP\n',
        "The Mesh/all.msh": "*NODE\n*INCLUDE,INPUT=xy\n*INCLUDE,INPUT=none\n*INCLUDE,INPUT=cells",
        "The Mesh/xy": NODES,
        "The Mesh/none": "",
        "cells": CELL + "*NSET,NSET=floor,INPUT=floor.txt\n",
        "floor.txt": "1,2",
    }
    put(tmp_path / "case", files)
    monkeypatch.chdir(put(tmp_path / "other", {"xy": NODES.replace(",3", ",9")}).parent)
    mesh = ff.read_mesh("../case/job.inp")
    assert cell_volumes(mesh).sum() == pytest.approx(3) and len(mesh.boundaries["floor"]) == 1
    assert read(tmp_path, "all.msh", f"** cgx\n*NODE\n{NODES}{CELL}").nelements == 2


def test_nastran_includes(tmp_path):
    files = {
        "a.bdf": "INCLUDE 'lost.dat'\nBEGIN BULK\ninclude 'Parts/\n  Grid.blk'\nENDDATA\n",
        "Parts/Grid.blk": "GRID,1,,0.,0.\nGRID,2,,4.,0.\nGRID,3,,0.,1.\nINCLUDE cell.blk",
        "Parts/cell.blk": "CTRIA3,1,1,1,2,3",
    }
    assert cell_volumes(ff.read_mesh(put(tmp_path, files))).sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("suffix", "line"), [("inp", "*INCLUDE,INPUT={}\n"), ("bdf", "INCLUDE '{}'\n")]
)
@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ([[1], [0]], "cycle: 0.... → 1.... → 0"),
        ([[k + 1] for k in range(30)], "deeper than the limit"),
        ([*([k + 1] * 9 for k in range(9)), []], "more than 200 times"),
        ([[1]], "'1....', which is not in"),
    ],
)
def test_includes_that_lead_nowhere(targets, message, suffix, line, tmp_path):
    files = {
        f"{k}.{suffix}": "".join(line.format(f"{other}.{suffix}") for other in others)
        for k, others in enumerate(targets)
    }
    with pytest.raises(ff.InputError, match=message):
        ff.read_mesh(put(tmp_path, files))


def test_shortened_abaqus_words(tmp_path):
    text = """*PART,NA=p\n*NOD,SYS=C\n1,0,0\n2,2,0\n3,2,90\n*ELEM,TY=CPS 3,ELS=clay\n1,1,2,3
        *NSE,NS=arc,\nGEN\n2,3\n*ELSE,ELS=one,GENER\n1,1\n*SURF,NAM=floor,TYP=ELEM\none,S1
        *SURF,NAM=ends,TYP=NOD\n1\n3\n*SURF,NAM=both,COMB=UNI\nfloor\n*SOLID SEC\n*END P
        *ASSEM\n*INST,NAM=i,PAR=p\n5,0,0\n*END INST\n*NSET,NSET=rim,ELS=clay\n*END ASS\n*MAT,NAME=m
        *STE\n*NOVEL\n*END ST\n*NSET,NSET=late,INST=i\n1,2"""
    mesh = read(tmp_path, "a.inp", text)
    found = {
        name: mesh.p[:, mesh.facets[:, facets]].mean(axis=(1, 2)).round(9).tolist()
        for name, facets in mesh.boundaries.items()
    }
    assert len(mesh.boundaries["rim"]) == 3 and found.pop("rim")
    assert found == {"arc": [6, 1], "ends": [5, 1], "floor": [6, 0], "both": [6, 0], "late": [6, 0]}
    assert set(mesh.subdomains) == {"clay", "one"}


@pytest.mark.parametrize(
    ("card", "message"),
    [("*EL", "EL could be short for"), ("*NSET,NSET=a,IN=b", "IN could be"), ("*NGE", "NGEN")],
)
def test_a_word_that_is_too_short_or_unread_is_named(card, message, tmp_path):
    with pytest.raises(ff.InputError, match=message):
        read(tmp_path, "a.inp", f"*NODE\n{NODES}{CELL}{card}\n1\n")


@pytest.mark.parametrize(("order", "endian"), [("<", "Little"), (">", "Big")])
def test_xdmf_binary_data_have_a_byte_order_and_offsets(order, endian, tmp_path):
    points, cells = SQUARE[:, :2].astype(f"{order}f8"), (HALVES + 1).astype(f"{order}i4")
    (tmp_path / "data").write_bytes(b"title" + points.tobytes() + cells.tobytes() + b"end")
    item = f'DataItem Format="Binary" Endian="{endian}"'
    text = f"""<Xdmf Version="2.0"><Domain><Grid><Information Name="by" Value="hand"/>
        <Topology TopologyType="triangle" BaseOffset="1">
        <{item} NumberType="Int" Seek="69" Dimensions="6">data</DataItem></Topology>
        <Geometry GeometryType="XY" Origin="10 20">
        <{item} Precision="8" Seek="5" Dimensions="4 2">data</DataItem></Geometry>
        </Grid></Domain></Xdmf>"""
    mesh = read(tmp_path, "a.xdmf", text)
    assert np.array_equal(mesh.p.T, points + [10, 20]) and np.array_equal(mesh.t.T, HALVES)
    with pytest.raises(ff.InputError, match="damaged.*more than data holds"):
        read(tmp_path, "a.xdmf", text.replace('"69"', '"89"'))


@pytest.mark.parametrize(("name", "other"), [("a.xdmf", "a.h5"), ("a.vtm", "a.vtu")])
def test_a_relative_path_follows_the_working_folder(name, other, tmp_path, monkeypatch):
    """The process that reads these formats outlives a change of folder."""
    blocks = '<vtkMultiBlockDataSet><DataSet index="0" file="a.vtu"/></vtkMultiBlockDataSet>'
    listing = f'<VTKFile type="vtkMultiBlockDataSet" version="1.0">{blocks}</VTKFile>'
    for width in (1, 2):
        monkeypatch.chdir(put(tmp_path / str(width), {"a.vtm": listing}).parent)
        for written in ("a.xdmf", "a.vtu"):
            meshio.write_points_cells(written, width * SQUARE, [("triangle", HALVES)])
        assert ff.read_mesh(name).p.max() == width
    (tmp_path / "1" / other).unlink()
    with pytest.raises(ff.InputError, match=f"'{other}', which is not in"):
        ff.read_mesh(tmp_path / "1" / name)
