"""`inpaint`, `magnify` and `flow` as stored runs."""

import re

import numpy as np
import pytest
import zarr

import napari_tensordiff as td
from napari_tensordiff.cli import main

pytestmark = pytest.mark.usefixtures("small_blocks")

COMMANDS = ["inpaint in.zarr mask.npy", "magnify in.zarr", "flow field.npy --time 4"]


@pytest.fixture
def expected(noisy):
    """Writes inputs of several blocks, with holes across their borders. Gives the result in memory."""
    image, mask = noisy(30, 1100), np.zeros((30, 1100), bool)
    mask[10:13, 450:600] = mask[5:25, 1010:1030] = True
    field = np.stack([np.sin(np.indices(image.shape)[1] / 40), image / 300])
    zarr.create_array("in.zarr", data=image, chunks=(16, 200))
    np.save("mask.npy", mask)
    np.save("field.npy", field)
    verbs = {
        "inpaint": lambda: td.inpaint(image, mask),
        "magnify": lambda: td.magnify(image, 2),
        "flow": lambda: td.visualize_flow(field, time=4),
    }
    return lambda command: verbs[command.split()[0]]()


@pytest.mark.parametrize("command", COMMANDS)
def test_an_interrupted_run_continues(expected, interrupted, solved, capsys, command):
    words = f"{command} out.zarr --memory 600MB --workers 1".split()
    with interrupted(after=2):
        assert main(words) == 130
    assert "again to continue" in capsys.readouterr().err
    assert main(words) == 0
    assert "Continuing after 2" in capsys.readouterr().err
    assert solved == list(range(5 if "magnify" in command else 3))
    whole = expected(command)
    tolerance = 0 if "inpaint" in command else 1e-4 * np.ptp(whole)
    np.testing.assert_allclose(td.open_image("out.zarr").data, whole, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("command", "change"),
    [*zip(COMMANDS, ["", "--factor 1,2", "--seed 1"], strict=True), (COMMANDS[2], "--normalize")],
)
def test_other_arguments_start_afresh(expected, interrupted, capsys, command, change):
    with interrupted(after=1):
        main(f"{command} out.zarr".split())
    mask = np.load("mask.npy")
    mask[11, 500] = False
    np.save("mask.npy", mask)
    assert main(f"{command} out.zarr {change}".split()) == 0
    assert "Starting afresh" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_too_little_memory_is_refused_with_the_least(expected, snapshot, capsys, command):
    before = snapshot()
    assert main(f"{command} out.tif --memory 100MB".split()) == 1
    assert snapshot() == before
    least = re.search(r"at least (\w+)", capsys.readouterr().err)[1]
    assert main(f"{command} out.tif --memory {least}".split()) == 0
    np.testing.assert_allclose(td.open_image("out.tif").data, expected(command), atol=0.03)
