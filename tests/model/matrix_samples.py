"""One matrix in every kind of file that the reader takes."""

import io
import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse

A = np.array([[0.5, -0.125], [0, 1]])


def saved(write):
    stream = io.BytesIO()
    write(stream)
    data = stream.getvalue()
    return b"MATLAB 5.0".ljust(116) + data[116:] if data.startswith(b"MATLAB") else data  # Without the date.


def mat(variables, **options):
    return saved(lambda stream: scipy.io.savemat(stream, variables, **options))


def hdf5(variables):
    """As MATLAB lays out a v7.3 file: after a block of text, with each matrix transposed and its class beside it."""

    def fill(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                fill(node := group.create_group(name), value)
            elif scipy.sparse.issparse(value):
                node = group.create_group(name)
                node["data"], node["ir"], node["jc"] = value.data, np.uint64(value.indices), np.uint64(value.indptr)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            elif isinstance(value, np.ndarray):
                node = group.create_dataset(name, data=value.T, compression="gzip", track_times=False)
            elif isinstance(value, str):
                node = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], np.uint16))
            elif isinstance(value, list):
                fill(members := group.file.require_group("#refs#"), {name + text: text for text in value})
                node = group.create_dataset(name, data=[[members[name + t].ref for t in value]], dtype=h5py.ref_dtype)
            else:
                value(group, name)
                continue
            node.attrs["MATLAB_class"] = np.bytes_(
                {dict: "struct", str: "char", list: "cell"}.get(type(value), "double")
            )

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        fill(file, variables)
    return (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM").ljust(512, b"\0") + stream.getvalue()[512:]


def sparse_npz(form):
    matrix = scipy.sparse.csr_array(A)
    return saved(
        lambda stream: scipy.sparse.save_npz(stream, matrix.tobsr((2, 1)) if form == "bsr" else matrix.asformat(form))
    )


OCTAVE = "# Created by Octave 9.2.0\n# name: n\n# type: scalar\n2\n\n\n"
OCTAVE += "# name: A\n# type: {}\n# rows: 2\n# columns: 2\n{}\n\n"
FILES = {
    "level_4.mat": mat({"note": "text", "A": A}, format="4"),
    "level_4_sparse.mat": mat({"A": scipy.sparse.csc_array(A)}, format="4"),
    "level_4_big_endian.mat": struct.pack(">5i", 1000, 2, 2, 0, 2) + b"A\0" + A.astype(">f8").tobytes("F"),
    "struct.mat:sys.A": mat({"sys": {"note": "text", "none": np.zeros((0, 0)), "A": A}}),
    "nested.mat:a.b.A": mat({"a": {"b": {"A": scipy.sparse.csc_array(A)}}}, do_compression=True),
    "octave.mat": OCTAVE.format("matrix", " 0.5 -0.125\n 0 1").encode(),
    "octave_sparse.mat": OCTAVE.format("sparse matrix\n# nnz: 3", "1 1 0.5\n1 2 -0.125\n2 2 1").encode(),
    "coordinate.mtx": saved(lambda stream: scipy.io.mmwrite(stream, scipy.sparse.coo_array(A))),
    "array.mtx": saved(lambda stream: scipy.io.mmwrite(stream, A)),
    "savetxt.txt": saved(lambda stream: np.savetxt(stream, A, header="x z")),
    "fortran.dat": b"  0.5000D+00 -0.1250D+00\n  0.0000D+00  0.1000D+01\n",
    "pandas.csv": b",0,1\n0,0.5,-0.125\n1,0.0,1.0\n",
    "pandas_without_index.csv": b"0,1\n0.5,-0.125\n0.0,1.0\n",
    "pandas_named.tsv": b"\tx\tz\n0\t0.5\t-0.125\n1\t0.0\t1.0\n",
    "r.csv": b'"","V1","V2"\n"1",0.5,-0.125\n"2",0,1\n',
    **{f"{form}.npz": sparse_npz(form) for form in ("csr", "csc", "coo", "dia", "bsr")},
}
