"""FLIM files open with the bins of their decays as channels."""

import io
import zipfile

import numpy as np
import ptufile
import pytest
import sdtfile
from sdtfile import sdtfile as layout

from napari_tensordiff.io import open_image
from napari_tensordiff.io.opening import Contents

INFO = b"*IDENTIFICATION\r\n  ID : \x04SPC Setup & Data File\x04\r\n*END\r\n\r\n"


def record(fields, **values):
    made = np.zeros((), fields)
    for name, value in values.items():
        made[name] = value
    return made.tobytes()


def save_sdt(path, blocks, zipped=False, revision=15, **settings):
    """The blocks have one shape: rows, columns and bins, perhaps after routing channels."""
    bins, header = blocks[0].shape[-1], layout.BLOCK_HEADER if revision == 15 else layout.BLOCK_HEADER_OLD
    measured = record(layout.MEASURE_INFO, adc_re=bins, tac_r=50e-9, tac_g=4, **settings)
    first = 42 + len(INFO) + len(measured)
    content = record(
        layout.FILE_HEADER,
        revision=revision,
        info_offs=42,
        info_length=len(INFO),
        data_block_offs=first,
        no_of_data_blocks=len(blocks),
        meas_desc_block_offs=42 + len(INFO),
        no_of_meas_desc_blocks=1,
        meas_desc_block_length=len(measured),
        header_valid=0x5555,
    )
    content += INFO + measured
    for block in blocks:
        data, start = block.tobytes(), len(content) + 22
        if zipped:
            with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("data_block", data)
            data = packed.getvalue()
        places = {"data_offs": start, "next_block_offs": start + len(data), "block_length": block.nbytes}
        content += record(header, block_type=0x69 + 0x1000 * zipped, **places) + data
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(("zipped", "revision", "mode"), [(False, 12, "scan"), (True, 15, "image")])
def test_sdt_gives_what_sdtfile_loads(tmp_path, noise, opens_as, zipped, revision, mode):
    counts = noise(6, 7, 16)
    path = save_sdt(tmp_path / "no ending", [counts], zipped, revision, **{f"{mode}_x": 7, f"{mode}_y": 6})
    with sdtfile.SdtFile(path) as file:
        image = opens_as(path, "CYX", file.data[0].transpose(2, 0, 1))
        np.testing.assert_array_equal(file.data[0], counts)
        starts = [float(name.removesuffix(" ns")) for name in image.channel_names]
        np.testing.assert_allclose(starts, file.times[0] * 1e9, atol=1e-3)
    assert (image.same_scene_axis, image.channel_names[1]) == ("C", "0.781 ns")


def test_sdt_blocks_and_routing_channels_are_series(tmp_path, noise, opens_as, refused):
    counts = noise(2, 3, 6, 7, 4)
    path = save_sdt(tmp_path / "a.sdt", counts, scan_x=7, scan_y=6, scan_rx=3, scan_ry=1)
    refused(path, "6 images", "4: block 1 detector 1")
    assert opens_as(path, "CYX", counts[1, 2].transpose(2, 0, 1), series=5).name == "block 1 detector 2"


def test_sdt_without_an_image_or_cut_short(tmp_path, noise, refused, truncate):
    refused(save_sdt(tmp_path / "a.sdt", [noise(1, 64)]), "no image")
    for zipped in False, True:
        path = save_sdt(tmp_path / "a.sdt", noise(2, 20, 30, 16), zipped, scan_x=30, scan_y=20)
        refused(truncate(path, 0.9), "truncated")


def save_ptu(path, counts, **options):
    """`counts` has the axes frame, row, column, detector and bin."""
    ptufile.imwrite(path, counts, 50e-9, 25e-12, **options)
    return path


def test_ptu_frames_are_summed_or_kept(tmp_path, noise, opens_as, refused):
    counts = noise(3, 6, 7, 2, 8) // 40 + 1
    path = save_ptu(tmp_path / "a.ptu", counts, pixel_resolution=0.25, tags={"ImgHdr_X0": 30.0})
    refused(path, "detector 0", "detector 1 frames")
    assert Contents(path).distinct == (0, 1)
    image = opens_as(path, "CYX", counts[..., 1, :].sum(0).transpose(2, 0, 1), series="detector 1")
    assert (image.spacing, image.unit, image.origin) == ((0.25, 0.25), "micrometer", (0, 30))
    assert (image.same_scene_axis, image.channel_names[2]) == ("C", "0.050 ns")
    assert "3 frames are summed" in image.notes[0]
    film = opens_as(path, "TCYX", counts[..., 0, :].transpose(0, 3, 1, 2), series="detector 0 frames")
    assert film.frame_time > 0


def test_ptu_with_one_late_detector_and_many_bins(tmp_path, opens_as):
    counts = np.zeros((1, 4, 5, 3, 601), "u2")
    counts[..., 2, :] = np.random.default_rng(0).poisson(0.1, (4, 5, 601))
    counts[0, 0, 0, 2, -1] = 1
    decays = counts[0, :, :, 2].transpose(2, 0, 1)
    path = save_ptu(tmp_path / "a.ptu", counts)
    assert "detector 2 binned" in opens_as(path, "CYX", decays).notes[0]
    binned = opens_as(path, "CYX", np.add.reduceat(decays, range(0, 601, 3)), series="detector 2 binned")
    assert "0.000 ns, 0.075 ns, 0.150 ns, ..., 15.000 ns" in binned.describe()


def test_ptu_cut_short_or_without_an_image(tmp_path, noise, refused, truncate):
    path = save_ptu(tmp_path / "a.ptu", noise(2, 6, 7, 1, 8) // 20)
    whole = path.read_bytes()
    assert open_image(path).shape == (8, 6, 7)
    refused(truncate(path, 0.9), "truncated")
    at = whole.index(b"Measurement_SubMode") + 40
    path.write_bytes(whole[:at] + b"\1" + whole[at + 1 :])
    refused(path, "point or line")
