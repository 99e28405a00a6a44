# The public names. Type checkers read this list, and so does the lazy import in __init__.py.

from .calibration.noise import Noise as Noise
from .calibration.recipe import Recipe as Recipe
from .io import Image as Image, open_image as open_image
from .io.experiment.result import Experiment as Experiment
from .io.labelled import to_xarray as to_xarray
from .models import (
    AnnealedLog as AnnealedLog,
    Astrom as Astrom,
    ClassicBeltrami as ClassicBeltrami,
    CoherenceEnhancing as CoherenceEnhancing,
    EdgeEnhancing as EdgeEnhancing,
    Fitted as Fitted,
    Functional as Functional,
    GeneralizedBeltrami as GeneralizedBeltrami,
    PeronaMalik as PeronaMalik,
    TensorLog as TensorLog,
    TensorTV as TensorTV,
    TotalVariation as TotalVariation,
    TracePDE as TracePDE,
)
from .runs.collection import IncompleteError as IncompleteError
from .tasks.assess import Assessment as Assessment, assess as assess
from .tasks.citing import methods_sentence as methods_sentence
from .tasks.compare import compare as compare
from .tasks.denoise import calibrate as calibrate, denoise as denoise
from .tasks.diffuse import diffuse as diffuse
from .tasks.flow import smooth_along as smooth_along, visualize_flow as visualize_flow
from .tasks.inpaint import inpaint as inpaint
from .tasks.magnify import magnify as magnify
from .tasks.measure import energy as energy, structure_tensor as structure_tensor
from .tasks.process import process as process
from .tasks.samples import sample as sample
from .tasks.uncertainty import uncertainty as uncertainty

__version__: str
