"""Images of many channels, against a tuned blur, tuned PCA and DIPY's MP-PCA, and what is measured on them.

The blur's width and PCA's number of components are those that score best against the reference.
"""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np
import tifffile
from common import parser, read, table_head, table_row, timed, with_noise
from dipy.denoise.localpca import mppca
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td

BLURS = 0, 0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6
RANKS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 64


class Trial(NamedTuple):
    """A noisy image with channels first, and what its error is measured against."""

    title: str
    noisy: np.ndarray
    reference: np.ndarray
    excess: float = 0.0  #: the variance of the reference's own noise
    counts: bool = False

    def error(self, image):
        return float(np.mean(np.square(image - self.reference), dtype=float)) - self.excess

    def gain(self, image):
        """In dB over the input."""
        return 10 * np.log10(self.error(self.noisy) / self.error(image))


def with_added_noise(title, clean, sigma):
    return Trial(title, with_noise(clean, sigma), clean)


def split_counts(title, counts, share):
    """A random share of the photons is the input, and the others are its reference."""
    part = np.random.default_rng(0).binomial(counts.astype(int), share).astype(np.float32)
    scale = share / (1 - share)
    return Trial(title, part, scale * (counts - part), scale**2 * float(np.mean(counts - part)), True)


def against_neighbours(title, spectra):
    """Every fourth channel is the input. Its reference is the mean of those two below and two above."""
    chosen = np.arange(2, len(spectra) - 2, 4)
    noisy, reference = spectra[chosen], (spectra[chosen - 2] + spectra[chosen + 2]) / 2
    reference *= noisy.mean(axis=(1, 2), keepdims=True) / reference.mean(axis=(1, 2), keepdims=True)
    return Trial(title, noisy, reference, float(np.mean((noisy - reference) ** 2)) / 3)


def without_own_noise(trial, variances):
    """For a reference with noise of these variances, which the input shares: leaving it in would score well.

    The reference gets so much of the added noise, negated, that its noise no longer correlates with the
    input's (Pang et al., 2021).
    """
    added = trial.noisy - trial.reference
    factors = variances / added.var()
    excess = float(np.mean(variances * (1 + factors)))
    return Trial(
        "The same, less the scan's own noise", trial.noisy, trial.reference - factors * added, excess
    )


def own_variances(volumes, unweighted):
    """Of the noise around each voxel, from how the finest detail differs between volumes of one b-value."""
    detail = np.diff(np.diff(volumes, axis=2, append=0), axis=3, append=0) / 2
    variances, unweighted = np.empty_like(volumes), np.isin(np.arange(len(volumes)), unweighted)
    for chosen in unweighted, ~unweighted:
        variances[chosen] = gaussian_filter(detail[chosen].var(axis=0, ddof=1), (0, 2, 2))
    return variances


def trials(data):
    jasper, flim, markers, raman, eels = (
        read(data / "channels" / f"{name}.tif")
        for name in ("hyperspectral_jasper", "flim_counts", "mibi_markers", "raman", "eels_cuzn")
    )
    for share in 0.02, 0.1:
        yield with_added_noise(
            f"Hyperspectral, noise of {share:.0%} of the peak", jasper, share * jasper.max()
        )
    for share in 0.5, 0.02:
        yield split_counts(f"FLIM, {share:.0%} of the photons", flim, share)
    yield against_neighbours("Raman", raman)
    yield against_neighbours("EELS", eels)
    yield split_counts("41 independent markers, half of the counts", markers, 0.5)
    cord = tifffile.imread(data / "sequences" / "cord_dwi_35vol.tif").astype(np.float32)
    for share in 0.5, 1, 1.5:
        trial = with_added_noise(f"Diffusion MRI, noise of {share:g} × its mean", cord, share * cord.mean())
        yield trial
        yield without_own_noise(trial, own_variances(cord, unweighted=[0, 31, 32, 33, 34]))


def denoised(image, **options):
    return td.denoise(image, axes="C" + "ZYX"[4 - image.ndim :], **options)


def tuned_blur(trial):
    """Within planes, and for a volume also across them."""
    ndim = trial.noisy.ndim
    axes = {tuple(range(ndim - 2, ndim)), tuple(range(1, ndim))}
    return min((gaussian_filter(trial.noisy, each, axes=k) for each in BLURS for k in axes), key=trial.error)


def tuned_pca(trial):
    """Of the channels as they are, or for counts also divided by the roots of their means."""
    rows = trial.noisy.reshape(len(trial.noisy), -1).astype(float)
    means = rows.mean(axis=1, keepdims=True)

    def truncated(scales):
        scaled = (rows - means) / scales
        vectors = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1]
        for rank in RANKS:
            kept = vectors[:, :rank]
            yield (means + scales * (kept @ (kept.T @ scaled))).reshape(trial.noisy.shape)

    scalings = [1, np.sqrt(means + 1e-6)][: 1 + trial.counts]
    return min((each for scales in scalings for each in truncated(scales)), key=trial.error)


def local_pca(trial):
    """MP-PCA in windows of 5 pixels a side, or the smallest that have more pixels than there are channels.

    It needs an even noise, so counts are divided by the roots of their means, and empty channels left out.
    """
    result = trial.noisy.copy()
    means = result.mean(axis=tuple(range(1, result.ndim)), keepdims=True)
    used = (means.ravel() > 0.01) | (not trial.counts)
    scales = np.sqrt(means[used]) if trial.counts else 1
    image = result[used] / scales
    radius = max(2, int(np.ceil((len(image) ** (1 / (image.ndim - 1)) - 1) / 2)))
    volume = np.moveaxis(image, 0, -1).reshape(*image.shape[1:], *[1] * (4 - image.ndim), -1)
    radii = np.array([radius, radius, radius * (image.ndim == 4)])
    volume = mppca(volume, patch_radius=radii, suppress_warning=True)
    result[used] = np.moveaxis(volume, -1, 0).reshape(image.shape) * scales
    return result


def errors(data, with_local_pca):
    table_head("dB over the input", "Tuned blur", "Tuned PCA", "MP-PCA", "Channels apart", "`denoise`")
    for trial in trials(data):
        quick = with_local_pca or len(trial.noisy) < 100
        results = (
            tuned_blur(trial),
            tuned_pca(trial),
            local_pca(trial) if quick else None,
            denoised(trial.noisy, couple_channels=False),
            denoised(trial.noisy),
        )
        table_row(trial.title, *("" if each is None else f"{trial.gain(each):.1f}" for each in results))


def diffusion_phantom(sigma):
    """A ring and a thick bundle of fibres, tracts one voxel wide, and fluid, in 30 directions and b = 0."""
    directions = np.random.default_rng(0).normal(size=(30, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    z, y, x = np.indices((24, 56, 56))
    radius = np.hypot(y - 27.5, x - 27.5)
    ring, bundle = (np.abs(radius - 18) < 3) & (np.abs(z - 12) < 4), radius < 5
    thin = (z % 18 == 3) & (y % 12 == 4) & (x % 28 > 3) & ~bundle
    along = np.zeros((3, *z.shape))
    along[:, ring] = np.stack([0 * z, x - 27.5, 27.5 - y])[:, ring] / radius[ring]
    along[0, bundle] = along[2, thin] = 1
    least = np.where(ring | bundle | thin, 0.4, np.where(np.abs(radius - 9) < 2, 2.5, 0.7))
    decay = least + 0.9 * np.tensordot(directions, along, 1) ** 2
    clean = 100 * np.exp(-np.concatenate([0 * decay[:1], decay]))
    design = np.einsum("ci,cj->cij", directions, directions).reshape(-1, 9)

    def anisotropy(image, where):
        """The mean of the voxels' fractional anisotropies."""
        signal = np.maximum(image[:, where], 1)
        tensors = np.linalg.lstsq(design, np.log(signal[0] / signal[1:]), rcond=None)[0]
        values = np.linalg.eigvalsh(tensors.T.reshape(-1, 3, 3))
        return np.sqrt(1.5 * values.var(axis=1) / np.mean(values**2, axis=1)).mean()

    trial = with_added_noise("", clean.astype(np.float32), sigma)
    return trial, anisotropy, (ring | bundle, thin, least == 0.7)


def anisotropies():
    for sigma in 5, 10:
        trial, anisotropy, regions = diffusion_phantom(sigma)
        title = f"Diffusion phantom, noise of {sigma} %"
        table_head(title, "dB", "Anisotropy of bundles", "Of thin tracts", "Of the tissue between")
        for name, image in (
            ("Truth", trial.reference),
            ("Input", trial.noisy),
            ("Tuned PCA", tuned_pca(trial)),
            ("MP-PCA", local_pca(trial)),
            ("Channels apart", denoised(trial.noisy, couple_channels=False)),
            ("`denoise`", denoised(trial.noisy)),
        ):
            gain = "" if name == "Truth" else f"{trial.gain(image):.1f}"
            table_row(name, gain, *(f"{anisotropy(image, each):.2f}" for each in regions))


def ratios():
    """Two kinds of spot, of 8 and 2 times as many photons in one channel as in the other."""
    spots = np.zeros((2, 512, 512))
    spots[0, 8::32, 8::16] = spots[1, 24::32, 8::16] = 1
    spots = gaussian_filter(spots, 1.5, axes=(1, 2))
    spots /= spots.max()
    between = spots.sum(axis=0) < 1e-3

    def ratio(image, kind):
        heights = image[:, kind > 0.5].mean(axis=1) - image[:, between].mean(axis=1)
        return heights[0] / heights[1]

    table_head("Ratio of dim spots over the input's", "Apart", "Coupled")
    for light in 0.5, 1, 4:
        clean = light * np.stack([16 + 32 * spots[0] + 12 * spots[1], 2 + 4 * spots[0] + 6 * spots[1]])
        image = np.random.default_rng(0).poisson(clean).astype(np.float32)
        results = denoised(image), denoised(image, couple_channels=True)
        cells = (" and ".join(f"{ratio(each, k) / ratio(image, k):.2f}" for k in spots) for each in results)
        table_row(f"Peaks of {4 * light:g} and {6 * light:g} photons in the dim channel", *cells)


def rare_spectra(data):
    """One place of 5×5 pixels gets a line that no other has, in each of several trials."""
    clean = read(data / "channels" / "hyperspectral_jasper.tif")
    sigma, random = 0.02 * clean.max(), np.random.default_rng(0)
    table_head("Height kept of a rare spectrum, mean and least of 6", "Apart", "`denoise`")
    for width, height in (1, 1.5), (1, 3), (4, 1), (4, 1.5), (4, 3), (15, 1):
        kept = []
        for seed in range(6):
            band, y, x = random.integers(10, np.array(clean.shape) - 15)
            image, place = with_noise(clean, sigma, seed), np.s_[y : y + 5, x : x + 5]
            line = height * sigma * np.exp(-0.5 * ((np.arange(len(clean)) - band) / width) ** 2)
            image[:, *place] += line[:, None, None].astype(np.float32)
            raw = np.mean((image - clean)[band][place])
            results = td.denoise(image[band]), denoised(image)[band]
            kept.append([np.mean((each - clean[band])[place]) / raw for each in results])
        cells = (f"{each.mean():.0%}, {each.min():.0%}" for each in np.transpose(kept))
        table_row(f"A line {height} deviations high, with σ = {width} channels", *cells)


def times(data):
    clean = read(data / "channels" / "hyperspectral_jasper.tif")[:150]
    table_head("150 channels, with calibration", "Apart, s", "Together, s", "Ratio")
    for repeats in 1, 5:
        image = with_noise(np.tile(clean, (1, repeats, repeats)), 0.02 * clean.max())
        runs = [partial(denoised, image, couple_channels=each) for each in (False, None)]
        apart, together = np.min([[timed(run)[1] for run in runs] for _ in range(4)], axis=0)
        table_row(f"{image.shape[1]}²", f"{apart:.2f}", f"{together:.2f}", f"{together / apart:.2f}")


def main():
    arguments, names = parser(__doc__), ("errors", "anisotropy", "ratios", "rare", "time")
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--quick", action="store_true", help="skip MP-PCA from 100 channels on")
    options = arguments.parse_args()
    logging.getLogger("napari_tensordiff").setLevel(logging.ERROR)
    tables = {
        "errors": lambda: errors(options.data, not options.quick),
        "anisotropy": anisotropies,
        "ratios": ratios,
        "rare": lambda: rare_spectra(options.data),
        "time": lambda: times(options.data),
    }
    for name in options.only:
        tables[name]()


if __name__ == "__main__":
    main()
