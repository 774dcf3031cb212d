"""From reports to a belief: filters, the two oracles, and the contract for your own."""

from .base import Estimator, Knowledge, Observation
from .belief import Belief
from .ekf import EKF
from .ensemble import Ensemble
from .mhe import MHE
from .oracles import Clairvoyant, Perfect
from .particle import Particle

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
]
