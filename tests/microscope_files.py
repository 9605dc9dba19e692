"""Small files in microscopes' own formats, each with a stack `(Z, C, Y, X)` and the same optics."""

import struct
from pathlib import Path

import mrc
import numpy as np
from pylibCZIrw import czi

VOXEL, WAVELENGTHS, APERTURE = (0.3, 0.1, 0.1), (460, 520), 1.35


def deltavision(name, stack):
    own = {"dx": 0.1, "dy": 0.1, "dz": 0.3, "wave": [*WAVELENGTHS, 0, 0, 0], "LensNum": 10003}
    mrc.imsave(name, stack.swapaxes(0, 1).copy(), metadata=own)


def zeiss(name, stack):
    with czi.create_czi(name) as file:
        for z, c in np.ndindex(stack.shape[:2]):
            file.write(stack[z, c, ..., None].copy(), plane={"Z": z, "C": c})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    channels = "".join(
        f"<Channel><EmissionWavelength>{x}</EmissionWavelength></Channel>" for x in WAVELENGTHS
    )
    steps = "".join(
        f'<Distance Id="{a}"><Value>{x}e-6</Value></Distance>'
        for a, x in zip("ZYX", VOXEL, strict=True)
    )
    xml = (
        f"<ImageDocument><Metadata><Information><Image><Dimensions><Channels>{channels}</Channels>"
        f"</Dimensions></Image><Instrument><Objectives><Objective><LensNA>{APERTURE}</LensNA>"
        "</Objective></Objectives></Instrument></Information>"
        f"<Scaling><Items>{steps}</Items></Scaling></Metadata></ImageDocument>"
    )
    with czi.edit_czi(name) as editor, editor.edit_session() as builder:
        builder.set_xml(xml)
        builder.commit()


def leica(name, stack, images=1):
    depth, count, height, width = stack.shape
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity=""'
        f' Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" BitInc="0"'
        f' BytesInc="{c * stack[0, 0].nbytes}"/>'
        for c in range(count)
    )
    axes = zip((3, 2, 1), (depth, height, width), VOXEL, np.delete(stack.strides, 1), strict=True)
    dimensions = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Unit="m"'
        f' Length="{(n - 1) * step * 1e-6}" BytesInc="{stride}" BitInc="0"/>'
        for axis, n, step, stride in axes
    )
    emitted = "".join(f'<WideFieldChannelInfo EmissionWavelength="{x}"/>' for x in WAVELENGTHS)
    elements = "".join(
        f'<Element Name="cell {n}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f'<Dimensions>{dimensions}</Dimensions></ImageDescription><Attachment Name="Hardware">'
        f'<ATLCameraSettingDefinition NumericalAperture="{APERTURE}" RefractionIndex="1.518">'
        f"{emitted}</ATLCameraSettingDefinition></Attachment></Image></Data>"
        f'<Memory Size="{stack.nbytes}" MemoryBlockID="M{n}"/></Element>'
        for n in range(images)
    )
    xml = '<LMSDataContainerHeader Version="2"><Element Name="all"><Children>'
    xml += f"{elements}</Children></Element></LMSDataContainerHeader>"
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for n in range(images):
        content += struct.pack("<IIBQBI", 0x70, 18, 0x2A, stack.nbytes, 0x2A, 2)
        content += f"M{n}".encode("utf-16-le") + (stack + n).tobytes()
    Path(name).write_bytes(content)


def nikon(name, stack):
    def packed(key, value):
        kind = {bool: 1, int: 3, float: 6, dict: 11}[type(value)]
        start = bytes([kind, len(key) + 1]) + f"{key}\0".encode("utf-16-le")
        if kind != 11:
            return start + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)
        inner = b"".join(packed(*pair) for pair in value.items())
        return (
            start
            + struct.pack("<IQ", len(value), len(start) + 12 + len(inner))
            + inner
            + bytes(8 * len(value))
        )

    def chunk(key, content):
        return struct.pack("<IIQ", 0x0ABECEDA, len(key), len(content)) + key + content

    depth, count, height, width = stack.shape
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * count}
    sizes |= {
        "uiComp": count,
        "uiBpcInMemory": 16,
        "uiBpcSignificant": 16,
        "uiSequenceCount": depth,
    }
    planes = {}
    for c, emitted in enumerate(WAVELENGTHS):
        spectrum = {"pPoint": {"Point0": {"dWavelength": float(emitted)}}}
        planes[f"a{c}"] = {"pFluorescentProbe": {"m_EmissionSpectrum": spectrum}}
    optics = {"bCalibrated": True, "dCalibration": 0.1, "dObjectiveNA": APERTURE}
    optics["sPicturePlanes"] = {"uiCount": count, "sPlaneNew": planes}
    loop = {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": 0.3}}
    chunks = {
        b"ImageAttributesLV!": packed("SLxImageAttributes", sizes),
        b"ImageMetadataSeqLV|0!": packed("SLxPictureMetadata", optics),
        b"ImageMetadataLV!": packed("SLxExperiment", loop),
    }
    for z, plane in enumerate(stack):
        chunks[b"ImageDataSeq|%d!" % z] = bytes(8) + np.moveaxis(plane, 0, -1).tobytes()
    content, table = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for key, own in chunks.items():
        table += key + struct.pack("<QQ", len(content), len(own))
        content += chunk(key.ljust(4072, b"\0"), own)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path(name).write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", table))


WRITERS = {"dv": deltavision, "czi": zeiss, "nd2": nikon, "lif": leica}
