"""ISMRMRD files, written by the format's own library."""

import ismrmrd
import numpy as np


def header(encoded, shown, trajectory="cartesian", more="", lengths=((0, 0, 0),) * 2):
    """Sizes are along x, y and z, and the `lengths` of the two spaces in mm."""
    triple = "<x>{}</x><y>{}</y><z>{}</z>".format
    spaces = "".join(
        f"<{name}><matrixSize>{triple(*size)}</matrixSize>"
        f"<fieldOfView_mm>{triple(*length)}</fieldOfView_mm></{name}>"
        for name, size, length in zip(
            ("encodedSpace", "reconSpace"), (encoded, shown), lengths, strict=True
        )
    )
    encoding = f"<encoding>{spaces}<trajectory>{trajectory}</trajectory>{more}</encoding>"
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{encoding}</ismrmrdHeader>'


def readout(values, line=0, flags=(), trajectory=None, position=0, center=None, **counters):
    path = None if trajectory is None else np.ascontiguousarray(trajectory, "float32")
    made = ismrmrd.Acquisition.from_array(np.ascontiguousarray(values, "complex64"), path)
    made.center_sample = values.shape[1] // 2 if center is None else center
    made.position[:], made.slice_dir[:] = (position, 0, 0), (1, 0, 0)
    for flag in flags:
        made.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    for name, value in {"kspace_encode_step_1": line, **counters}.items():
        setattr(made.idx, name, value)
    return made


def write(xml, readouts, name="scan.h5"):
    with ismrmrd.Dataset(name) as file:
        file.write_xml_header(xml)
        for each in readouts:
            file.append_acquisition(each)
