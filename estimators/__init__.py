"""From reports to a belief: filters, the two oracles, and the contract for your own."""

from .belief import Belief
from .contract import Estimator, Knowledge, Observation
from .filters.ekf import EKF
from .filters.ensemble import Ensemble
from .filters.mhe import MHE
from .filters.particle import Particle
from .oracles import Clairvoyant, Perfect
from .reports import Reports

__all__ = [
    "EKF",
    "MHE",
    "Belief",
    "Clairvoyant",
    "Ensemble",
    "Estimator",
    "Knowledge",
    "Observation",
    "Particle",
    "Perfect",
    "Reports",
]
