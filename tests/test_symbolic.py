import importlib
import sys

import pytest

sympy = pytest.importorskip("sympy")

from napari_tensordiff.symbolic import diffusion_tensor, energy_tensor, necessary_condition, ux, uy  # noqa: E402

GRADIENT = sympy.Matrix([ux, uy])
OUTER, SQUARE = GRADIENT * GRADIENT.T, ux**2 + uy**2


def same(a, b):
    return sympy.simplify(a - b).is_zero_matrix


def test_theorem_1_gives_the_derivative_of_the_energy_density():
    t = sympy.Matrix([[sympy.exp(ux) * uy, ux], [uy**3, 1 / (1 + ux**2)]])
    assert same(diffusion_tensor(t) * GRADIENT, (GRADIENT.T * t * GRADIENT).jacobian(GRADIENT).T)


@pytest.mark.parametrize(
    "t", [[[uy**2, ux], [ux, ux**2 * uy]], [[2, 1], [1, 3]], sympy.eye(2) / (1 + SQUARE)]
)
def test_theorem_2_inverts_theorem_1(t):
    assert same(energy_tensor(diffusion_tensor(t)), sympy.Matrix(t))


def test_total_variation_flow_descends_the_length_of_the_gradient():
    t = energy_tensor(sympy.eye(2) / sympy.sqrt(SQUARE))
    assert same(GRADIENT.T * t * GRADIENT, sympy.Matrix([sympy.sqrt(SQUARE)]))


def test_corollary_1():
    t = energy_tensor(OUTER)
    assert same(4 * t, sympy.Matrix([[ux**2 - uy**2, 2 * ux * uy], [2 * ux * uy, uy**2 - ux**2]]))
    assert same(diffusion_tensor(t), OUTER)
    assert same(GRADIENT.T * t * GRADIENT, GRADIENT.T * OUTER / 4 * GRADIENT)


def test_the_tensor_printed_in_corollary_1_gives_the_flux_but_another_matrix():
    s = diffusion_tensor(OUTER / 4)
    assert same(s * GRADIENT, OUTER * GRADIENT)
    assert same(s, (3 * OUTER + SQUARE * sympy.eye(2)) / 4)


def test_a_symbol_of_the_same_name_is_the_gradient():
    assert necessary_condition([[sympy.Symbol("u_y") ** 2, 0], [0, 1]]) == -2 * ux * uy


@pytest.mark.parametrize(
    ("s", "message"),
    [([[uy**2, 0], [0, 1]], "necessary condition"), (sympy.eye(2) / SQUARE, "diverges"), ([[1, 2]], "2×2")],
)
def test_refusals(s, message):
    with pytest.raises(ValueError, match=message):
        energy_tensor(s)


def test_missing_sympy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    monkeypatch.delitem(sys.modules, "napari_tensordiff.symbolic")
    with pytest.raises(ImportError, match=r"\[symbolic\]"):
        importlib.import_module("napari_tensordiff.symbolic")
