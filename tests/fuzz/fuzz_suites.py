"""Every target, by its name, with the class that has it as a method."""

from fuzz_files import FILES, FileTargets
from fuzz_services import SERVICES, ServiceTargets
from fuzz_targets import NAMES, Targets
from fuzz_targets_2 import NAMES_2, Targets2

_GROUPS = {Targets: NAMES, Targets2: NAMES_2, FileTargets: FILES, ServiceTargets: SERVICES}
SUITES = {name: suite for suite, names in _GROUPS.items() for name in names}
