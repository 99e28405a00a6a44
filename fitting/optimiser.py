"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each matrix's gradients.

On a model this small it needs several times fewer steps than Adam, and a step costs little more.
"""

import torch

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 25  #: steps between two updates of the bases
_WIDEST = 400  #: a longer side of a matrix keeps its plain basis


class Soap(torch.optim.Optimizer):
    """The last two axes of a parameter are a matrix, and any others count matrices."""

    def __init__(self, groups):
        super().__init__(groups, {"decay": 0.0})

    @torch.no_grad()
    def step(self, pace):
        """`pace` multiplies each group's `rate`."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(self.state[parameter], torch.atleast_2d(parameter.grad))
                    parameter.mul_(1 - pace * group["rate"] * group["decay"])
                    parameter.sub_(direction.view_as(parameter), alpha=pace * group["rate"])

    def _direction(self, state, slope):
        if not state:
            state.update(count=0, mean=torch.zeros_like(slope), square=torch.zeros_like(slope))
            state.update(products=[None, None], bases=[None, None])
        for side, matrix in enumerate((slope, slope.mT)):
            if 1 < matrix.shape[-2] <= _WIDEST:
                product, old = matrix @ matrix.mT, state["products"][side]
                state["products"][side] = product if old is None else old.lerp_(product, 1 - _MEMORY)
                if state["count"] % _REFRESH == 0:
                    state["bases"][side] = _basis(state["products"][side], state["bases"][side])
        state["count"] += 1
        left, right = state["bases"]

        def turned(matrix, back=False):
            matrix = matrix if left is None else (left if back else left.mT) @ matrix
            return matrix if right is None else matrix @ (right.mT if back else right)

        mean = turned(state["mean"].lerp_(slope, 1 - _MOMENTUM)) / (1 - _MOMENTUM ** state["count"])
        square = state["square"].lerp_(turned(slope).square(), 1 - _MEMORY) / (1 - _MEMORY ** state["count"])
        return turned((mean / (square.sqrt() + 1e-9)).clamp_(-3, 3), back=True)


def _basis(product, old):
    """The eigenvectors, or one round of the power method from the last ones, which keeps their order."""
    product = product / (product.abs().amax((-2, -1), keepdim=True) + 1e-30) + 1e-6 * torch.eye(
        product.shape[-1]
    )
    if old is None:
        return torch.linalg.eigh(product.double())[1].flip(-1).float()
    return torch.linalg.qr(product @ old)[0]


def pace_at(step, steps):
    """The factor on the learning rates. It rises, holds, and falls to nothing."""
    return min((step + 1) / 60, 1, (1 - step / steps) / 0.7 + 0.005)


def descend(loss, module, optimiser, pace):
    """Take one step down a loss, and return its value."""
    module.zero_grad()
    loss.backward()
    if torch.nn.utils.clip_grad_norm_(module.parameters(), 0.7) < 100:  # not for a wild example
        optimiser.step(pace)
    return loss.item()
