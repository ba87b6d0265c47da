"""The kernel to try next, written for Python or for the command line."""

from dwjax._runtime.remedies import remedy
from dwjax.inference.advice import separates_axes
from dwjax.kernels.anisotropic import Unturned, anisotropic_parts
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.parameters import free_parameters
from dwjax.kernels.variables import num_variables


def anisotropic_kernel(template: Kernel, ndim: int, *, turns: bool = True) -> str:
    """One anisotropic part, or two if the template has as much anisotropy as one part can."""
    has_one = _has_angle(template) or (ndim != 2 and anisotropic_parts(template))
    parts = ("Matern(nu=1.5)", "Exponential()") if has_one else ("Matern()",)
    text = " + ".join(_joint(_stretched(part, ndim, turns), template, ndim) for part in parts)
    return _whole(text + " + Nugget()" * has_part(template, Nugget))


def richer_kernel(template: Kernel, ndim: int) -> str:
    """The template with a second part, or else one whose smoothness is estimated."""
    part = "Exponential()"
    if separates_axes(template) and not _has_angle(template):  # its axes may differ in unit
        part = _stretched(part, ndim, turns=False)
    added = _added(template, _joint(part, template, ndim))
    if separates_axes(template) or any(p.role == "smoothness" for p in free_parameters(template)):
        return added
    smooth = _whole(f"{_joint('Matern()', template, ndim)} + Nugget()")
    return f"{added}, or free the smoothness with {smooth}"


def noisy_kernel(template: Kernel) -> str:
    """The template with a nugget."""
    return _added(template, "Nugget()")


def _has_angle(template: Kernel) -> bool:
    return any(not isinstance(part.angle, Unturned) for part in anisotropic_parts(template))


def _stretched(part: str, ndim: int, turns: bool) -> str:
    options = f", ranges={(None,) * ndim}" if ndim != 2 else "" if turns else ", angle=0"
    return f"Anisotropic({part}{options})"


def _joint(part: str, template: Kernel, ndim: int) -> str:
    """The part, for as many variables as the template has."""
    count = num_variables(template, ndim)
    sigmas = f", sigmas={(None,) * count}" * (count > 2)
    return f"Coregional({part}{sigmas})" if count > 1 else part


def _whole(text: str) -> str:
    return remedy(f"`{text}`", shell=f'`--kernel "{text}"`')


def _added(template: Kernel, part: str) -> str:
    return remedy(f"`kernel + {part}`", shell=f'`--kernel "{template!r} + {part}"`')
