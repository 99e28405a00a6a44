import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np


def label(node, **attributes):
    for name, value in attributes.items():
        node.attrs[name] = np.frombuffer(str(value).encode(), "S1")


def save(path, values, **compression):
    """Two levels of an array with the axes TCZYX, padded as Imaris does it."""
    with h5py.File(path, "w") as file:
        for index, level in enumerate([values, values[..., ::2, ::2]]):
            for t, c in np.ndindex(level.shape[:2]):
                group = file.create_group(f"DataSet/ResolutionLevel {index}/TimePoint {t}/Channel {c}")
                padded = np.pad(level[t, c], [(0, -size % 8) for size in level.shape[2:]])
                group.create_dataset("Data", data=padded, chunks=(4, 8, 8), **compression)
                label(
                    group, **{f"ImageSize{a}": size for a, size in zip("ZYX", level.shape[2:], strict=True)}
                )
        info = file.create_group("DataSetInfo")
        depth, height, width = values.shape[2:]
        extents = {"ExtMin0": 10, "ExtMax0": 10 + width / 4, "ExtMin1": 0, "ExtMax1": height / 2}
        label(info.create_group("Image"), Unit="µm", ExtMin2=-2, ExtMax2=2 * depth - 2, **extents)
        label(info.create_group("Channel 0"), Name="β-actin", Color="1.000 0.502 0.000")
        label(info.create_group("Channel 1"), Name="(name not specified)", LSMEmissionWavelength="520 nm")
        label(info.create_group("Channel 2"), Name="deleted")
        times = {f"TimePoint{t + 1}": f"2020-01-01 09:{t:02}:00.500" for t in range(len(values))}
        label(info.create_group("TimeInfo"), **times)
        file["Thumbnail/Data"] = np.zeros((4, 16), "u1")
    return path


def test_a_time_lapse_with_all_that_describes_it(tmp_path, noise, opens_as):
    values = noise(3, 2, 5, 10, 12)
    image = opens_as(save(tmp_path / "a.ims", values, compression="gzip"), "TCZYX", values)
    assert (image.spacing, image.unit, image.origin) == ((2, 0.5, 0.25), "micrometer", (-1, 0.25, 10.125))
    assert (image.channel_names, image.channel_colors) == (("β-actin", ""), ("#FF8000", None))
    assert image.channel_wavelengths == ((None, None), (None, 520))
    assert (image.frame_time, image.timestamps, image.notes) == (60, (0, 60, 120), ())
    np.testing.assert_array_equal(image.pyramid[1], values[..., ::2, ::2])


def test_lz4_in_a_process_that_has_not_met_it(tmp_path, noise):
    values = noise(1, 1, 1, 10, 12)
    path = save(tmp_path / "a.ims", values, **hdf5plugin.LZ4())
    script = "import sys, napari_tensordiff as td; print(td.open_image(sys.argv[1]).pixels[:].sum())"
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == f"{values.sum()}\n"


def test_damage_and_limits(tmp_path, noise, refused, truncate):
    values, path, first = noise(3, 2, 5, 10, 12), tmp_path / "a.ims", "DataSet/ResolutionLevel 0/TimePoint "
    refused(truncate(save(path, values)), "truncated")
    for gone in "1", "2/Channel 1":
        with h5py.File(save(path, values), "r+") as file:
            del file[first + gone]
        refused(path, "missing")
    for claim, words in (17, "fewer pixels"), (10**15, "limit of 256 TiB"):
        with h5py.File(save(path, values), "r+") as file:
            label(file[first + "0/Channel 0"], ImageSizeX=claim)
        refused(path, words)
