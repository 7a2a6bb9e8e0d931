"""Choose how to condition on segments, from a model's capabilities."""

from typing import Any, Literal

from thetastream._options import one_of, real_number, whole_number
from thetastream.estimators.composite.segments.exact import Exact
from thetastream.estimators.composite.segments.initial_law import is_normal
from thetastream.estimators.composite.segments.sampled import Proposed, Sequential
from thetastream.estimators.composite.segments.smoother import Smoother
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.models.base import Model, check_is_model
from thetastream.models.block_proposal import HasBlockProposal
from thetastream.models.protocols import IsLinearGaussian, has

EStep = Literal["auto", "exact", "importance", "smc"]


def choose_smoother(
    model: Model,
    e_step: EStep,
    initial_law: Any,
    n_states: int,
    n_particles: int,
    max_memory: float,
    resampling: str = "systematic",
    resample_threshold: float = 0.5,
) -> Smoother:
    """Return the smoother named by ``e_step``, for segments of at least ``n_states``."""
    check_is_model(model)
    one_of("e_step", e_step, ("auto", "exact", "importance", "smc"))
    whole_number("n_particles", n_particles)
    real_number("resample_threshold", resample_threshold, 0.0, 1.0, "[]")
    gaussian = is_normal(initial_law) and has(model, IsLinearGaussian)
    if e_step == "exact" or (e_step == "auto" and gaussian):
        return Exact(
            model, initial_law, 'A composite likelihood\'s e_step="exact"', 'Use e_step="auto".'
        )
    # A block proposal starts from the model's own law.
    proposed = e_step != "smc" and initial_law is None and has(model, HasBlockProposal)
    threshold = 0.0 if proposed or e_step == "importance" else resample_threshold
    spec = AuxiliarySpec(model, n_particles, resampling, threshold, max_memory)
    smoother = (Proposed if proposed else Sequential)(spec, initial_law)
    smoother.check_memory(n_states)
    return smoother
