"""Maximise the evidence of sparse Bayesian learning over the offsets as well."""

from collections.abc import Iterator

from ..numerics.array_types import Reals
from ..ongrid.covariance import CovarianceModel
from ..ongrid.descent import descend
from ..ongrid.sbl import sbl_update
from .offsets import Anchors, shifted
from .rounds import Round


def evidence_rounds(
    model: CovarianceModel, anchors: Anchors, offsets: Reals, x: Reals
) -> Iterator[Round]:
    """From powers and noise levels `x`."""
    block = model.block
    while True:
        update = sbl_update(model, anchors.atoms(offsets))
        x, objective, solved = descend(update, x, 5 * block.least_gain, stride=2.0)
        powers, noise = model.powers(x), model.noise(x)
        yield Round(anchors, offsets, powers, noise, objective, 5 * block.least_gain, solved)
        offsets = shifted(anchors, offsets, block.data, powers, noise, evidence=True)
