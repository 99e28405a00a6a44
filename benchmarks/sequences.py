"""`temporal=True` against frame by frame, and against BM4D with time as its third axis."""

from pathlib import Path

import numpy as np
import peers
from common import (
    brain,
    fitted_psnr,
    grey,
    parser,
    pictures,
    psnr,
    read,
    real_pairs,
    table_head,
    table_row,
    timed,
    with_noise,
)
from scipy import ndimage, signal

import napari_tensordiff as td

FRAMES, SIDE = 32, 128


def followed(photo, shifts):
    """Frames of a photograph as a moving camera sees it. `shifts` is `(frame, 2, ...)`, in pixels."""
    start = np.indices((SIDE, SIDE)) + 180
    return np.float32([ndimage.map_coordinates(photo, start + each, order=5) for each in shifts])


def video(path):
    import av

    with av.open(str(path)) as clip:
        frames = zip(range(100 + FRAMES), clip.decode(video=0), strict=False)
        return np.float32([frame.to_ndarray(format="gray") for _, frame in frames][100:])


def by_activity(pixels):
    """The middle of a video in nine squares, those in which the most happens first."""
    y, x = ((n - 3 * SIDE) // 2 for n in pixels.shape[1:])
    squares = [pixels[:, y + SIDE * j :, x + SIDE * i :][:, :SIDE, :SIDE] for j, i in np.ndindex(3, 3)]
    return sorted(squares, key=lambda each: -np.abs(np.diff(each, axis=0)).mean())


def busiest(pixels):
    activity = ndimage.uniform_filter(np.abs(np.diff(pixels, axis=0)).mean(axis=0), SIDE, mode="constant")
    y, x = (
        np.clip(at - SIDE // 2, 0, n - SIDE)
        for at, n in zip(np.unravel_index(activity.argmax(), activity.shape), activity.shape, strict=True)
    )
    return pixels[:, y : y + SIDE, x : x + SIDE]


def sequences(data, clip):
    """(name, clean sequences, σ)."""
    photos = [grey(image) for image in pictures(data / "kodak").values()]
    some, time = photos[4::7], np.arange(FRAMES).reshape(-1, 1, 1, 1)
    y, x = np.indices((SIDE, SIDE))
    motions = {
        "Still": np.zeros((FRAMES, 2, 1, 1)),
        "Drift of 3 pixels a frame": time * np.reshape([1.4, 2.65], (2, 1, 1)),
        "Jitter of 3 pixels": np.random.default_rng(0).normal(0, 3, (FRAMES, 2, 1, 1)),
        "A beat, up to 5 pixels a frame": 12
        * np.sin(time / 2.5)
        * np.array([np.sin(x / 50), np.cos(y / 45)]),
        "Jumps of 15 pixels": time % 2 * np.reshape([9.3, 11.8], (2, 1, 1)),
    }
    for name, shifts in motions.items():
        yield name, [followed(photo, shifts) for photo in some], 25
    yield (
        "Unrelated frames",
        [np.float32([photo[200 : 200 + SIDE, 200 : 200 + SIDE] for photo in photos])],
        25,
    )
    if clip:
        yield "Natural video", by_activity(pixels := video(clip)), 20
        yield "Its busiest square", [busiest(pixels)], 20
    yield "Angiogram", [read(data / "sequences" / "xa_coronary_96f.dcm")[36:60, 100:260, 100:260]], 15
    yield "Still brain, 12 volumes", [np.stack([brain(data, 48)] * 12)], 15


def both(noisy):
    axes = "TZYX" if noisy.ndim == 4 else "TYX"
    return [td.denoise(noisy, axes=axes, temporal=temporal) for temporal in (False, True)]


def quality(data, clip, rival):
    table_head(
        "Sequence", "σ", "Frame by frame", "`temporal`", "Gain", "Least gain", "BM4D's gain, first sequence"
    )
    for name, cleans, sigma in sequences(data, clip):
        noisies = [with_noise(clean, sigma, k) for k, clean in enumerate(cleans)]
        alone, along = np.transpose(
            [[psnr(r, x) for r in both(y)] for y, x in zip(noisies, cleans, strict=True)]
        )
        theirs = ""
        if rival and cleans[0].ndim == 3:
            theirs = f"{psnr(peers.block_matching(noisies[0], sigma)[0], cleans[0]) - alone[0]:+.2f}"
        gains = f"{np.mean(along - alone):+.2f}", f"{np.min(along - alone):+.2f}"
        table_row(name, sigma, f"{alone.mean():.2f}", f"{along.mean():.2f}", *gains, theirs)

    pairs, losses = list(real_pairs(data / "pairs" / "fmd-test")), []
    for first in range(0, len(pairs), 4):
        frames, clean = np.array([noisy for noisy, _ in pairs[first : first + 4]]), pairs[first][1]
        along, whole = td.denoise(frames, axes="TYX", temporal=True), td.denoise(frames.mean(axis=0))
        each = [
            np.mean([score(x, clean) for x in along]) - score(whole, clean) for score in (psnr, fitted_psnr)
        ]
        # The cost of keeping each frame's brightness, and nothing else of it.
        ideal = np.mean([psnr(whole * x.mean() / frames.mean(), clean) for x in frames])
        losses.append(
            [*each, *(value - psnr(whole, clean) for value in (ideal, psnr(along.mean(axis=0), clean)))]
        )
    names = "plain", "with gain and offset fitted", "itself at each frame's brightness", "the results' mean"
    for name, loss in zip(names, np.transpose(losses), strict=True):
        print(f"fmd-test against the denoised mean, {name}: {loss.mean():+.2f} dB, least {loss.min():+.2f}.")


def common_noise(data):
    """Still scenes whose frames have some of their noise in common."""
    cleans = [grey(image)[180 : 180 + SIDE, 180 : 180 + SIDE] for image in pictures(data / "kodak").values()]
    white = np.random.default_rng(0).normal(0, 25, (2 * FRAMES, SIDE, SIDE))
    kinds = {
        "One frame, held": white[:1].repeat(FRAMES, axis=0),
        "Each frame twice": white[: FRAMES // 2].repeat(2, axis=0),
        "A lag of one half": signal.lfilter([np.sqrt(0.75)], [1, -0.5], white, axis=0)[FRAMES:],
        "A fixed pattern with half the variance": (white[:FRAMES] + white[-1]) / np.sqrt(2),
    }
    table_head("Noise in common", "Gain over frame by frame", "Least gain")
    for name, noise in kinds.items():
        gains = [np.diff([psnr(each, clean) for each in both(clean + noise)]) for clean in cleans[4::7]]
        table_row(name, f"{np.mean(gains):+.2f}", f"{np.min(gains):+.2f}")


def events():
    random, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    ground = 18 + 20 * ndimage.gaussian_filter(random.normal(size=y.shape), 2)
    cells = [np.hypot(y - a, x - b) < 6 for a in (30, 95) for b in (33, 98)]
    flashes = (np.arange(200) + 6 * np.arange(4)[:, None]) % 25 == 12
    clean = (ground + 20 * sum(cells)) * (
        1 + 0.1 * np.einsum("ct,cyx->tyx", 1.0 * flashes, 1.0 * np.array(cells))
    )
    movie, heights = random.poisson(clean), []
    table_head(
        "One-frame flashes of 10 %", "Height kept", "Height over the trace's noise", "In the frames beside"
    )
    for name, frames in zip(("Raw", "Frame by frame", "`temporal`"), (movie, *both(movie)), strict=True):
        traces = np.array([frames[:, cell].mean(axis=1) for cell in cells])
        traces -= np.median(traces, axis=1, keepdims=True)
        beside = ndimage.binary_dilation(flashes, [[1, 1, 1]]) & ~flashes
        heights.append(traces[flashes].mean())
        raw, height = heights[0], heights[-1]
        table_row(
            name,
            f"{height / raw:.0%}",
            f"{height / traces[~flashes].std():.1f}",
            f"{traces[beside].mean() / raw:+.0%}",
        )

    table_head(
        "Contrast of a moving wire 2 pixels wide, at 30 photons",
        "Frame by frame",
        "`temporal`",
        "Where it was before",
    )
    time = np.arange(FRAMES)[:, None, None]
    wire = np.clip(1.5 - np.abs(x - 64 - 25 * np.sin(time / 2.2) - 12 * np.sin(y / 25 + time / 3)), 0, 1)
    left = np.roll(wire, 1, axis=0) * ~ndimage.binary_dilation(wire > 0, np.ones((1, 1, 9)))
    for contrast in 0.15, 0.2, 0.3, 0.5:
        loss = contrast * (ground + 12) * wire
        results = both(random.poisson(ground + 12 - loss))
        height = np.average(loss, weights=wire)
        kept = [np.average(ground + 12 - result, weights=wire) / height for result in results]
        ghost = np.average(ground + 12 - results[1], weights=left) / height
        table_row(f"{contrast:.0%}", *(f"{each:.0%}" for each in kept), f"{ghost:+.0%}")


def speed(data):
    table_head("512² frames, two threads", "Frame by frame", "`temporal`", "Ratio")
    angiogram = with_noise(read(data / "sequences" / "xa_coronary_96f.dcm"), 15)
    for frames in angiogram, angiogram[32:64]:
        runs = [lambda t=t, f=frames: td.denoise(f, axes="TYX", temporal=t, workers=2) for t in (False, True)]
        alone, along = (len(frames) / timed(run, 2)[1] for run in runs)
        table_row(
            f"{len(frames)} of the angiogram",
            f"{alone:.0f} a second",
            f"{along:.0f} a second",
            f"{alone / along:.1f}×",
        )


def main():
    options = parser(__doc__)
    options.add_argument("--video", type=Path, help="a clip of at least 132 frames")
    options.add_argument("--no-rivals", action="store_true", help="leave out BM4D")
    options.add_argument("--only", choices=["quality", "events", "speed"])
    arguments = options.parse_args()
    if arguments.only in (None, "quality"):
        quality(arguments.data, arguments.video, not arguments.no_rivals)
        common_noise(arguments.data)
    if arguments.only in (None, "events"):
        events()
    if arguments.only in (None, "speed"):
        speed(arguments.data)


if __name__ == "__main__":
    main()
