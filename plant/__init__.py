"""Models, their integration, noise, case reporting and the SIR closed forms."""

from ..inputs.contacts import Contacts, ContactsWarning, read_contacts
from ..inputs.errors import InputError, ModelWarning
from . import sir
from .controls import Schedules
from .course import Course, simulate
from .dompc import to_do_mpc
from .models.builtin import SEIJR, SEIR, SIR
from .models.flow import Flow, by_day
from .models.grouped import ByGroup, GroupedModel
from .models.hospital import Hospital
from .models.model import Model
from .models.rollout import Rollout
from .reporting import Census, Delay, Reporting, Stream
from .response import Response
from .schedule import Schedule
from .uncertainty import Distribution, Uncertainty

__all__ = [
    "SEIJR",
    "SEIR",
    "SIR",
    "ByGroup",
    "Census",
    "Contacts",
    "ContactsWarning",
    "Course",
    "Delay",
    "Distribution",
    "Flow",
    "GroupedModel",
    "Hospital",
    "InputError",
    "Model",
    "ModelWarning",
    "Reporting",
    "Response",
    "Rollout",
    "Schedule",
    "Schedules",
    "Stream",
    "Uncertainty",
    "by_day",
    "read_contacts",
    "simulate",
    "sir",
    "to_do_mpc",
]
