"""The kernel to try next, written for Python or for the command line."""

from dwjax._runtime.remedies import remedy
from dwjax.inference.advice import separates_axes
from dwjax.kernels.anisotropic import Unturned, anisotropic_parts
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.parameters import free_parameters
from dwjax.kernels.variables import num_variables


def anisotropic_kernel(template: Kernel, ndim: int, *, turns: bool = True) -> str:
    """Advice to try one anisotropic part, or two if the template has all that one can give."""
    has_one = _has_angle(template) or (ndim != 2 and anisotropic_parts(template))
    parts = ("Matern(nu=1.5)", "Exponential()") if has_one else ("Matern()",)
    text = " + ".join(
        _for_all_variables(_stretched(part, ndim, turns), template, ndim) for part in parts
    )
    return _as_replacement(text + " + Nugget()" * has_part(template, Nugget))


def richer_kernel(template: Kernel, ndim: int) -> str:
    """Advice to add a second part to the template, or else to estimate its smoothness."""
    part = "Exponential()"
    if separates_axes(template) and not _has_angle(template):  # its axes may differ in unit
        part = _stretched(part, ndim, turns=False)
    added = _as_addition(template, _for_all_variables(part, template, ndim))
    if separates_axes(template) or any(p.role == "smoothness" for p in free_parameters(template)):
        return added
    smooth = _as_replacement(f"{_for_all_variables('Matern()', template, ndim)} + Nugget()")
    return f"{added}, or free the smoothness with {smooth}"


def noisy_kernel(template: Kernel) -> str:
    """Advice to add a nugget to the template."""
    return _as_addition(template, "Nugget()")


def _has_angle(template: Kernel) -> bool:
    return any(not isinstance(part.angle, Unturned) for part in anisotropic_parts(template))


def _stretched(part: str, ndim: int, turns: bool) -> str:
    """The code for an anisotropic version of a part. Only in two dimensions can it turn."""
    options = f", ranges={(None,) * ndim}" if ndim != 2 else "" if turns else ", angle=0"
    return f"Anisotropic({part}{options})"


def _for_all_variables(part: str, template: Kernel, ndim: int) -> str:
    """The code for a part that covers as many variables as the template has."""
    count = num_variables(template, ndim)
    sigmas = f", sigmas={(None,) * count}" * (count > 2)
    return f"Coregional({part}{sigmas})" if count > 1 else part


def _as_replacement(text: str) -> str:
    """A whole kernel, as Python code or as a flag."""
    return remedy(f"`{text}`", shell=f'`--kernel "{text}"`')


def _as_addition(template: Kernel, part: str) -> str:
    """The template plus a part, as Python code or as a flag."""
    return remedy(f"`kernel + {part}`", shell=f'`--kernel "{template!r} + {part}"`')
