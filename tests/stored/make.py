"""Writes a folder of outputs with the release that is imported: python tests/stored/make.py FOLDER.

Run it once for each release, and never again for the same one. tests/test_stored.py reads them all.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pydicom

import napari_tensordiff as td

#: For each output, the axes and shape of its source, and the arguments of `process`.
OUTPUTS = {
    "volume.ome.zarr": ("ZYX", (5, 12, 260), {}),
    "sequence-0.4.ome.zarr": ("TYX", (6, 20, 24), {"temporal": True, "ome_version": "0.4"}),
    "channels.ome.tif": ("CYX", (2, 28, 32), {"method": "annealed", "noise": 15}),
    "volume.nii": ("ZYX", (6, 20, 24), {"method": "beltrami"}),
    "volume.nii.gz": ("ZYX", (6, 20, 24), {"method": "trace", "strength": 2}),
    "volume.mrc": ("ZYX", (6, 20, 24), {"method": "tensor-tv"}),
    "colour.png": ("YXS", (28, 32, 3), {}),
    "coupled.ome.zarr": ("CYX", (2, 28, 32), {"couple_channels": True, "sharded": True, "noise": 15}),
    "coupled-volume.ome.tif": ("CZYX", (2, 6, 20, 24), {"couple_channels": True}),
    "coupled-sequence.ome.tif": ("TCYX", (4, 2, 20, 24), {"couple_channels": True, "temporal": True}),
    "many-channels.ome.tif": ("CYX", (7, 20, 24), {"dtype": "same"}),
}


def source(axes, shape):
    stripes = np.indices(shape)[-2:].sum(axis=0) // 13 % 2
    pixels = np.random.default_rng(0).normal(80 + 80 * stripes, 15).clip(0, 255).astype(np.uint8)
    spacing = (2.0, 0.5, 0.5) if "Z" in axes else (0.5, 0.5)
    return td.Image(pixels, axes, spacing, ("micrometer",) * len(spacing))


def write_dicom(folder):
    """Two CT slices in ct-source/, and their result in ct.dcm/."""
    (folder / "ct-source").mkdir()
    for z, plane in enumerate(source("ZYX", (2, 20, 24)).pixels):
        ct = pydicom.Dataset()
        ct.SOPClassUID, ct.Modality = pydicom.uid.CTImageStorage, "CT"
        ct.StudyInstanceUID, ct.SeriesInstanceUID, ct.InstanceNumber = "1.2.3", "1.2.3.4", z + 1
        ct.RescaleSlope, ct.RescaleIntercept, ct.PixelSpacing = 2, -1024, [0.5, 0.5]
        ct.ImagePositionPatient, ct.ImageOrientationPatient = [0, 0, 2 * z], [1, 0, 0, 0, 1, 0]
        ct.set_pixel_data(plane.astype(np.uint16), "MONOCHROME2", 12)
        ct.save_as(folder / "ct-source" / f"{z}.dcm", enforce_file_format=True)
    td.process(folder / "ct-source", folder / "ct.dcm", "tensor-tv")


def stop(done, total):
    if done:
        raise InterruptedError


def main(folder):
    folder.mkdir()
    images = {name: source(axes, shape) for name, (axes, shape, _) in OUTPUTS.items()}
    results = {name: td.process(images[name], folder / name, **OUTPUTS[name][2]) for name in OUTPUTS}
    np.savez_compressed(folder / "sources.npz", **{name: each.pixels for name, each in images.items()})
    np.savez_compressed(folder / "results.npz", **{name: each.pixels[...] for name, each in results.items()})
    write_dicom(folder)
    frames = images["sequence-0.4.ome.zarr"]
    td.calibrate(frames, "tensor-tv").save(folder / "interrupted.json")
    with suppress(InterruptedError):
        recipe = td.Recipe.load(folder / "interrupted.json")
        td.process(frames, folder / "interrupted.ome.zarr", recipe, workers=1, progress=stop)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
