import json

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from scipy import io

import torch_dradmm as dr
from tests.helpers import close
from torch_dradmm.cli.batch.psf import load_kernel
from torch_dradmm.cli.main import main
from torch_dradmm.io.kernel_text import parse_kernel

KERNEL = np.array([[0.5, 1.25, 0], [2, 4.5, 1]])


def load(path, key=None, center=False):
    kernel, _, warnings = load_kernel(str(path), key, center, 10**6)
    return kernel.squeeze(), warnings


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25,0\n2,4.5,1",
        "0.5, 1.25, 0,\r\n2, 4.5, 1,\r\n,,,\r\n",
        "sep=;\n0,5;1,25;0\n2;4,5;1\n",
        "Größe 3 x 2\n\n0,5\t1,25\t0\n\n2\t4,5\t1\n\n",
        "# saved by hand\n  5e-1   1.25 0\r  2 4.5 +1.",
        "0,5 1,25 0\n2 4,5 1",
        'PSF,,\n"0,5","1,25","0"\n"2","4,5","1"',
        "[[0.5, 1.25, 0],\n [2, 4.5, 1]]",
        "[0.5 1.25 0;\n 2 4.5 1];",
    ],
)
def test_text_as_people_save_it(text, encoding):
    close(parse_kernel(text.encode(encoding)), KERNEL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,25\n0,5\n0,25", "decimal comma, or two"),
        ("1,234;567\n890;1,002", "thousands separator"),
        ("0.5;0,5", "one decimal mark"),
        ("1,2,3\n4,5", "Line 2 has 2 values"),
        ("1,,3\n4,5,6", "Line 1 has ''"),
        ("1,2,O.5\n4,5,6", "Line 1 has 'O.5'"),
        ("nan,1,1\n1,1,1", "Line 1 has 'nan'"),
        ("0,1,2\n.1,.2,.1\n.1,.2,.1", "like labels"),
        ("n/a,1,1\n1,1,1", "Line 1 has 'n/a'"),
        ("#DIV/0!;1;1\n1;1;1", "Line 1 has '#DIV/0!'"),
        ("about 2\t1\n1\t1", "Line 1 has 'about 2'"),
        ("only a title", "no rows"),
    ],
)
def test_doubtful_text_names_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_kernel(text.encode())


def test_arrays_and_pictures(tmp_path):
    counts = (4 * KERNEL).astype("uint16")
    np.save(tmp_path / "k.npy", counts)
    np.savez(tmp_path / "k.npz", psf=counts, scale=3)
    io.savemat(tmp_path / "k.mat", {"psf": counts, "note": "text"})
    tifffile.imwrite(tmp_path / "k.TIF", counts)
    (tmp_path / "k.png").write_bytes(imagecodecs.png_encode(np.dstack([counts] * 3)))
    for path in tmp_path.iterdir():
        close(load(path)[0], counts)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_cell_array_of_kernels(tmp_path, version):
    path, kernels = tmp_path / "k.mat", [np.ones((3, 3)), KERNEL]
    if version == "5":
        io.savemat(path, {"kernels": np.array([*kernels, None], object)[:2]})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            cells = [
                file.create_dataset(f"#refs#/{i}", data=k.T).ref for i, k in enumerate(kernels)
            ]
            file.create_dataset("kernels", data=np.array([cells]).T, dtype=h5py.ref_dtype)
    with pytest.raises(ValueError, match=r"2 kernels; pick one with --psf-key \(1: kernels\{1\}"):
        load(path)
    close(load(path, "2")[0], KERNEL)
    close(load(path, "kernels{2}")[0], KERNEL)


@pytest.mark.parametrize(
    "shift", [(-11, -11), (16, 16)], ids=["in a corner", "wrapped around the corners"]
)
def test_a_kernel_far_off_centre_warns_and_can_be_centred(tmp_path, shift):
    centred = np.pad(dr.kernels.disk(3).numpy(), ((13, 12), (13, 12)))
    np.save(tmp_path / "k.npy", np.roll(centred, shift, (0, 1)))
    assert "far off centre" in load(tmp_path / "k.npy")[1][0]
    close(load(tmp_path / "k.npy", center=True)[0], centred)


@pytest.mark.parametrize("layout", ["last", "first", "padded"])
def test_per_channel_and_padded_kernels_deblur(tmp_path, layout):
    image = np.random.default_rng(0).random((16, 16, 3))
    kernel = np.dstack([np.pad(dr.kernels.disk(r).numpy(), 3 - r) for r in (1, 2, 3)])
    saved = {
        "last": kernel,
        "first": kernel.transpose(2, 0, 1),
        "padded": np.pad(kernel, ((5, 4), (5, 4), (0, 0))),
    }
    np.save(tmp_path / "a.npy", image)
    np.save(tmp_path / "k.npy", 255 * saved[layout])
    assert (
        main(
            [
                "deblur",
                str(tmp_path / "a.npy"),
                "--psf",
                str(tmp_path / "k.npy"),
                "-o",
                str(tmp_path / "b.npy"),
            ]
        )
        == 0
    )
    close(np.load(tmp_path / "b.npy"), dr.deblur(image, kernel, channel_axis=-1), 1e-4)


def test_named_kernels():
    close(load("motion:15,30")[0], dr.kernels.motion(15, 30))
    close(load("Disk:4")[0], dr.kernels.disk(4))
    for spec, message in (
        ("gaussian", "Write it as"),
        ("disk:-1", "positive"),
        ("box:3", "no such file"),
    ):
        with pytest.raises(ValueError, match=message):
            load(spec)


TALL = np.array([[1.0, 2.5, 1], [2, 4, -0.5], [1, 2, 1], [0, 1e-3, 0]])
DEEP = np.arange(1.0, 31).reshape(2, 3, 5) ** 2
ROWS = ["1 2.5 1", "2 4 -0.5", "1 2 1", "0 1e-3 0"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (json.dumps(TALL.tolist()), TALL),
        (json.dumps({"psf": TALL.tolist()}, indent=1), TALL),
        (str(TALL), TALL),
        (repr(TALL.astype("float32")), TALL),
        (f"psf = [{'; '.join(ROWS)}];", TALL),
        ("% a kernel\nk = [" + "\n".join(ROWS) + "]", TALL),
        ("# name: k\n# type: matrix\n# rows: 4\n# columns: 3\n " + "\n ".join(ROWS), TALL),
        ("\n\n".join(ROWS), TALL),
        (str(DEEP), DEEP),
        ("\n\n".join("\n".join(" ".join(map(str, row)) for row in x) for x in DEEP), DEEP),
        ("".join(f"k(:,:,{i}) =\n\n{x!s}\n\n" for i, x in enumerate(DEEP, 1)), DEEP),
    ],
)
@pytest.mark.parametrize("suffix", ["txt", "mat"])
def test_printed_kernels(tmp_path, text, expected, suffix):
    (tmp_path / f"k.{suffix}").write_text(text)
    kernel, _, _ = load_kernel(str(tmp_path / f"k.{suffix}"), None, False, 999)
    assert kernel.squeeze() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[1, 2], [3]]", "equally long"),
        (str(np.ones((99, 99))), "left out"),
        ("a = [1 2]\nb = [3 4]", "where a number"),
        ("psf = 1 2 1\n2 4 2\n1 2 1", "name before"),
        ("# name: k\n# ndims: 3\n 2 2 2\n" + "1\n" * 8, "Octave"),
        ("Octave-1-L\0", "Octave"),
        ("1 " * 1000, "--max-pixels"),
    ],
)
def test_printed_kernels_that_are_in_doubt_are_refused(tmp_path, text, words):
    (tmp_path / "k.mat").write_text(text)
    with pytest.raises(ValueError, match=words):
        load_kernel(str(tmp_path / "k.mat"), None, False, 999)


@pytest.mark.parametrize(
    "spec", ["gaussian:1,9999", "gaussian:400,400,400", "disk:nan", "motion:600"]
)
def test_the_size_limit_covers_every_number(spec):
    with pytest.raises(ValueError, match=r"500 pixels|--max-pixels"):
        load_kernel(spec, None, False, 10**8)
