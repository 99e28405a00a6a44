"""Small experiments, written as other programs write them."""

import numpy as np
import tifffile
import zarr

CELLS = np.kron(np.random.default_rng(0).integers(0, 3, (8, 8)), np.ones((8, 10), int))


def field(seed, brightness=30.0, gain=1):
    """Counts of `CELLS` on a background of 20."""
    return (gain * np.random.default_rng(seed).poisson(20 + brightness * CELLS)).astype(np.uint16)


def describe(group, **ome):
    if group.metadata.zarr_format == 3:
        group.attrs["ome"] = {**group.attrs.get("ome", {}), "version": "0.5", **ome}
    else:
        group.attrs.update(ome)


def add_image(group, values, step=0.65, corner=(0, 0), **ome):
    group.create_array("s0", data=values)
    steps = [{"type": "scale", "scale": [step, step]}, {"type": "translation", "translation": list(corner)}]
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = [{"path": "s0", "coordinateTransformations": steps}]
    describe(group, multiscales=[{"axes": axes, "datasets": datasets}], **ome)
    return group


def add_labels(group, values, name="cells", step=0.65):
    describe(labels := group.require_group("labels"), labels=[name])
    colours = {"colors": [{"label-value": 1, "rgba": [255, 0, 0, 255]}]}
    add_image(labels.create_group(name), values, step, **{"image-label": colours})


def save_plate(path, wells, zarr_format=2):
    """`wells` gives the fields of each well by its path. Each field is of an acquisition of its own."""
    root = zarr.create_group(path, zarr_format=zarr_format)
    rows, columns = (sorted({well.split("/")[k] for well in wells}) for k in (0, 1))
    plate = {
        "name": "screen <µ>",
        "acquisitions": [{"id": k + 3, "name": f"day {k}"} for k in range(max(map(len, wells.values())))],
        "rows": [{"name": name} for name in rows],
        "columns": [{"name": name} for name in columns],
        "wells": [
            {"path": w, "rowIndex": rows.index(w[0]), "columnIndex": columns.index(w[2:])} for w in wells
        ],
    }
    describe(root, plate=plate)
    for name, fields in wells.items():
        well = root.require_group(name)
        describe(well, well={"images": [{"path": str(k), "acquisition": k + 3} for k in range(len(fields))]})
        for k, values in enumerate(fields):
            add_image(well.create_group(str(k)), values, corner=(100 * k, 7))
    return root


def save_positions(path, images):
    """An OME-TIFF with a series for each pair of a name and pixels, 1000 µm apart along X."""
    with tifffile.TiffWriter(path, ome=True) as file:
        for k, (name, values) in enumerate(images):
            count = len(values) if values.ndim == 3 else 1
            plane = {"PositionX": 1000.0 * k, "PositionXUnit": "µm", "PositionY": -5.0, "PositionYUnit": "µm"}
            facts = {"Name": name, "axes": "TYX"[-values.ndim :], "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
            facts["Plane"] = {key: [value] * count for key, value in plane.items()}
            file.write(values, metadata=facts, photometric="minisblack")
