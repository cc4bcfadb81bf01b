"""Errors that may be correlated in any way within clusters, or between units that a kernel links.

With S the scores summed over each cluster or unit, the meat of the sandwich is S'KS. For clusters K = I (Liang and
Zeger, 1986); for a kernel it is the HAC estimator of Conley (1999) and of Kelejian and Prucha (2007).
"""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..errors import warn

NEGATIVE = 1e-8
"""An eigenvalue of the scaled meat that is further below zero is more than rounding."""


@dataclass(frozen=True)
class Correlated:
    """``groups`` numbers the cluster or the unit of each observed row. Equal contents make equal objects."""

    words: str
    groups: Array = field(compare=False)
    kernel: sp.csr_array | None = field(default=None, compare=False)
    _digest: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        links = () if self.kernel is None else (self.kernel.indptr, self.kernel.indices, self.kernel.data)
        digest = hashlib.sha256()
        for part in (self.groups, *links):
            digest.update(np.ascontiguousarray(part).data)
        vars(self)["_digest"] = digest.digest()

    @property
    def independent_groups(self) -> float:
        """The number of clusters; or of areas of the kernel's reach that the map has room for."""
        count = int(self.groups.max()) + 1
        return count if self.kernel is None else count**2 / float(self.kernel.sum())

    def meat(self, scores: Array) -> Array:
        sums = sp.csr_array((np.ones(len(scores)), (self.groups, np.arange(len(scores))))) @ scores
        if self.kernel is None:
            return sums.T @ sums
        meat = sums.T @ (self.kernel @ sums)
        meat, sizes = (meat + meat.T) / 2, np.linalg.norm(sums, axis=0) + TINY**0.25
        if np.linalg.eigvalsh(meat / np.outer(sizes, sizes)).min(initial=0) < -NEGATIVE:
            warn(
                "With this kernel some variances come out negative, and are taken as zero, so the standard errors "
                "are unreliable. Use a narrower bandwidth, or function='parzen'."
            )
        return meat


ErrorKind = bool | Correlated
"""False for independent errors of one variance, and True for a family's robust sandwich."""
