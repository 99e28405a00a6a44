"""From an energy to its diffusion equation and back, with SymPy.

Åström, Baravdish and Felsberg (2012) relate the energy ∬ ∇uᵀ T ∇u of a grey 2-D image to its gradient
descent ∂u/∂t = div(S ∇u). S and T are 2×2 matrices of expressions in this module's `ux` and `uy`.

Notes
-----
This module differs from the printed text in these points.

- Eq. 21 sums T_ux u_x + T_uy u_y, which is another matrix than that of eq. 16. Eq. 16 is right.
- Theorem 2 calls ρ and ζ arbitrary, but with eqs. 34 and 35 they can only be constants. Here they and θ
  vanish, which gives the T that is regular at ∇u = 0.
- Corollary 1 holds for the flux S ∇u, not for S. Eq. 16 turns T = ∇u ∇uᵀ / 4 into
  (3 ∇u ∇uᵀ + |∇u|² I) / 4. The T that gives S = ∇u ∇uᵀ itself is that of eqs. 47-49, with the same energy.
- The integrands of eqs. 48 and 49 lack a factor ½ in their second terms. The results are right.
- Condition 27 is about the matrix S, so it is stricter than being a gradient descent: S = ∇u ∇uᵀ + a n nᵀ,
  with n = (−u_y, u_x), has the same flux for every a.
"""

from typing import Any

try:
    import sympy
except ImportError as error:
    raise ImportError(
        "napari_tensordiff.symbolic needs SymPy: pip install 'napari-tensordiff[symbolic]'"
    ) from error

__all__ = ["diffusion_tensor", "energy_tensor", "necessary_condition", "ux", "uy"]

#: The components of ∇u.
ux, uy = sympy.symbols("u_x u_y", real=True)


def diffusion_tensor(energy: Any) -> sympy.Matrix:
    """S from T (Theorem 1, eq. 16): the rows ∇uᵀ ∂T/∂u_x and ∇uᵀ ∂T/∂u_y, plus T + Tᵀ.

    Examples
    --------
    >>> from napari_tensordiff.symbolic import diffusion_tensor, ux
    >>> diffusion_tensor([[ux**2, 0], [0, 1]])
    Matrix([
    [4*u_x**2, 0],
    [       0, 2]])
    """
    t, gradient = _matrix(energy, "energy"), sympy.Matrix([[ux, uy]])
    return sympy.simplify(sympy.Matrix.vstack(gradient * t.diff(ux), gradient * t.diff(uy)) + t + t.T)


def necessary_condition(diffusion: Any) -> sympy.Expr:
    """The left side of eq. 27 minus the right. Unless it is zero, no symmetric T gives this S.

    Examples
    --------
    >>> from napari_tensordiff.symbolic import necessary_condition, ux, uy
    >>> necessary_condition([[ux**2, ux * uy], [ux * uy, uy**2]])
    0
    >>> necessary_condition([[uy**2, 0], [0, 1]])
    -2*u_x*u_y
    """
    left, right = _sides(_matrix(diffusion, "diffusion"))
    return sympy.simplify(left - right)


def energy_tensor(diffusion: Any) -> sympy.Matrix:
    """The symmetric T whose `diffusion_tensor` is the given S (Theorem 2).

    Raises
    ------
    ValueError
        If S violates the necessary condition, or if an integral diverges or has no closed form.

    Examples
    --------
    >>> from napari_tensordiff.symbolic import energy_tensor, ux, uy
    >>> energy_tensor([[ux**2, ux * uy], [ux * uy, uy**2]])[0, :]
    Matrix([[u_x**2/4 - u_y**2/4, u_x*u_y/2]])
    """
    s = _matrix(diffusion, "diffusion")
    if (violation := necessary_condition(s)) != 0:
        raise ValueError(f"no symmetric T gives this S: the necessary condition leaves {violation}, not 0")
    # With eq. 41, eqs. 33 to 36 give f and h equations of the same kind, which are easier than 31 and 32.
    s1, s2, s3, s4 = s
    f = _along_rays(s1 + uy * (s1.diff(uy) - s3.diff(ux)))
    g = _along_rays(_sides(s)[1])
    h = _along_rays(s4 + ux * (s4.diff(ux) - s2.diff(uy)))
    return sympy.Matrix([[f, g], [g, h]])


def _sides(s: sympy.Matrix) -> tuple[sympy.Expr, sympy.Expr]:
    s1, s2, s3, s4 = s
    return s3 + ux * (s3.diff(ux) - s1.diff(uy)), s2 + uy * (s2.diff(uy) - s4.diff(ux))


def _along_rays(right: sympy.Expr) -> sympy.Expr:
    """The solution ∫₀¹ r R(r ∇u) dr of u_x g_ux + u_y g_uy + 2 g = R; eq. 30 in other variables."""
    r = sympy.Dummy("r", positive=True)
    integrand = sympy.simplify(r * right.subs({ux: r * ux, uy: r * uy}, simultaneous=True))
    solution = sympy.simplify(sympy.integrate(sympy.factor(integrand), (r, 0, 1), conds="none"))
    if solution.has(sympy.Integral, sympy.oo, -sympy.oo, sympy.zoo, sympy.nan):
        raise ValueError(f"the integral for T diverges at ∇u = 0 or has no closed form: {solution}")
    return solution


def _matrix(entries: Any, name: str) -> sympy.Matrix:
    matrix = sympy.Matrix(entries)
    if matrix.shape != (2, 2):
        raise ValueError(f"{name} must be a 2×2 matrix, but its shape is {matrix.shape}")
    # A symbol of the same name with other assumptions would silently count as a constant.
    ours = {"u_x": ux, "ux": ux, "u_y": uy, "uy": uy}
    return matrix.subs({symbol: ours[str(symbol)] for symbol in matrix.free_symbols if str(symbol) in ours})
