"""What a paper should say of a result, and whom it should cite."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from ..calibration.recipe import Recipe
from ..calibration.setting import Setting
from ..models import Fitted

#: As in CITATION.cff, by the words that cite them.
_WORKS = {
    "Roussos and Maragos, 2010": "Roussos, A. and Maragos, P. (2010). Tensor-based image diffusions derived "
    "from generalizations of the total variation and Beltrami functionals. "
    "IEEE International Conference on Image Processing.",
    "Åström et al., 2012": "Åström, F., Baravdish, G. and Felsberg, M. (2012). On tensor-based PDEs and "
    "their corresponding variational formulations with application to color image denoising. "
    "European Conference on Computer Vision.",
    "Tschumperlé and Deriche, 2002": "Tschumperlé, D. and Deriche, R. (2002). Vector-valued image "
    "regularization with PDE's: a common framework for different applications. INRIA, RR-4657.",
    "Weickert, 1998": "Weickert, J. (1998). Anisotropic diffusion in image processing. Teubner.",
}
_ROUSSOS, _ASTROM, _TSCHUMPERLE, _WEICKERT = _WORKS

#: By a model's name: the work that gives its equation. Other models only build on Roussos and Maragos.
_EQUATIONS = {
    **dict.fromkeys(("tensor-tv", "beltrami", "classic-beltrami", "tv", "perona-malik"), _ROUSSOS),
    **dict.fromkeys(("edge-enhancing", "coherence-enhancing"), _WEICKERT),
    "astrom": _ASTROM,
    "trace": _TSCHUMPERLE,
}

#: Of more channels than this, the sentence gives the least and the greatest value.
_MOST_LISTED = 6


def methods_sentence(recipe: Recipe, *, values: Sequence[str] = ()) -> str:
    """A sentence for a paper's methods, and after an empty line the works that it cites.

    It names this installation's version, the model and the settings that change the result.

    Parameters
    ----------
    recipe
        As `calibrate` returns it.
    values
        The names of further values to state, such as those that were set and not measured: "time",
        "noise_sigma", "noise_gain", or a parameter of the model.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> recipe = td.calibrate(np.random.default_rng(0).normal(100, 20, (64, 64)), "tensor-tv", strength=0.8)
    >>> print(td.methods_sentence(recipe))  # doctest: +ELLIPSIS
    Images were denoised with napari-tensordiff ... Tensor TV model (as in Roussos and Maragos, 2010) ...
    <BLANKLINE>
    Roussos, A. and Maragos, P. (2010). ...
    """
    if not isinstance(recipe, Recipe):
        raise TypeError(
            f"recipe must be a Recipe, as calibrate or Recipe.from_dict returns it, not {recipe!r}"
        )
    models = {}
    for setting in recipe.settings:
        work = _EQUATIONS.get(getattr(setting.model, "name", ""))
        credit = f"as in {work}" if work else f"which builds on {_ROUSSOS}"
        if isinstance(setting.model, Fitted):
            credit += f"; coefficients {setting.model.coefficients}"
        models[setting.model.title] = credit
    named = " and its ".join(f"{title} model ({credit})" for title, credit in models.items())
    software = f"napari-tensordiff {version('napari-tensordiff')}"
    text = f"Images were denoised with {software}, using its {named}"
    details = [f"at strength {recipe.strength:g}"]
    if recipe.temporal:
        details.append("with the help of neighbouring frames")
    if recipe.remove_hot_pixels:
        details.append("after removing hot pixels")
    if recipe.basis:
        count = len(recipe.basis.channels) // (1 + recipe.complex_pixels)
        details.append(f"on {len(recipe.basis.settings)} principal components of {count} channels")
    elif any(setting.one_filter for setting in recipe.settings):
        which = "all channels" if recipe.couple_channels else "the real and imaginary parts"
        details.append(f"with one filter for {which}")
    elif recipe.couple_channels:
        details.append("with edges shared between channels")
    if any(setting.colour for setting in recipe.settings):
        details.append(f"in opponent colours ({_ASTROM})")
    if stated := [_stated(recipe, name) for name in ([values] if isinstance(values, str) else values)]:
        details.append(f"with {' and '.join(stated)}")
    text += f" {', '.join(details)}."
    return "\n".join([text, "", *(entry for words, entry in _WORKS.items() if words in text)])


def setting_values(setting: Setting) -> dict[str, tuple[Any, ...]]:
    """The values that a user may set, by name. There is one, or one for each channel of the setting."""
    values = {field.name: (getattr(setting.model, field.name),) for field in setting.model.settings()}
    for name in "time", "chroma_speed", "time_weight":
        if getattr(setting, name) is not None:
            values[name] = (getattr(setting, name),)
    for name in "sigma", "gain":
        values[f"noise_{name}"] = tuple(getattr(noise, name) for noise in setting.noise)
    return values


def _stated(recipe: Recipe, name: str) -> str:
    """Word a parameter's value, such as "time = 12" or "time = 12, 15 (by channel)"."""
    found = [
        value for each in recipe.settings for value in setting_values(each).get(name, ()) if value is not None
    ]
    if not found:
        raise ValueError(
            f"the recipe has no value {name!r}; choose from {', '.join(setting_values(recipe.settings[0]))}"
        )

    def text(value: Any) -> str:
        return value if isinstance(value, str) else f"{value:.4g}"

    if len(set(found)) == 1:
        numbers = text(found[0])
    elif len(found) <= _MOST_LISTED:
        numbers = f"{', '.join(map(text, found))} (by channel)"
    else:
        numbers = f"{text(min(found))} to {text(max(found))} (by channel)"
    return f"{name.replace('_', ' ')} = {numbers}"
