"""The tensors of a projected model, and the report of the fit that gave them."""

from dataclasses import dataclass

from momentctl.core.checks import Array


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """A projected model in the orthonormal kernels χ and leader kernels ξ; `None` marks an absent term.

    Attributes:
        drift: `(M, M)`: ∇χₖ·f + ½ tr(σσᵀ∇²χₖ) ≈ Σ drift[k, l] χₗ(x).
        interaction: `(M, M, M)`: ∇χₖ·g ≈ Σ interaction[k, l, j] χₗ(x) χⱼ(y).
        leaders: `(R, M, M)`: ∇χₖ·η ≈ Σ leaders[r, k, l] ξᵣ(y) χₗ(x).
        common: `(M, d, M)`: ∂ᵢχₖ ≈ Σ common[k, i, l] χₗ(x).
        field_points, field_projector: `(Q, d)` and `(Q, M)`: any F ≈ Σ F(pointsq) projector[q, l] χₗ(x).
    """

    drift: Array | None = None
    interaction: Array | None = None
    leaders: Array | None = None
    common: Array | None = None
    field_points: Array | None = None
    field_projector: Array | None = None


@dataclass(frozen=True)
class FitReport:
    """How a projection went.

    Attributes:
        norm: The norm that was minimised, 2 or infinity.
        weighted: Whether the fit had a weight.
        grids: For each term, the points on each axis of its last grid.
        changes: For each term, the relative change of its coefficients at the last refinement.
        tolerance: The change below which a term has converged.
    """

    norm: float
    weighted: bool
    grids: dict[str, int]
    changes: dict[str, float]
    tolerance: float

    @property
    def converged(self) -> bool:
        """Whether refining the grid has stopped changing every term."""
        return all(change <= self.tolerance for change in self.changes.values())

    def __str__(self) -> str:
        title = f"{'weighted ' if self.weighted else ''}{'L2' if self.norm == 2 else 'L∞'} fit"
        rows = [f"  {name}: {self.grids[name]} points an axis, last change {v:.1e}" for name, v in self.changes.items()]
        return "\n".join([f"{title}, {'converged' if self.converged else 'NOT converged'}", *rows])
