"""Which processes share a problem."""

import sys
from typing import Any

from ..team import Team


def team_for(*things: Any) -> Team:
    """The ranks that the pylops-mpi objects among ``things`` live on, or else a team of one."""
    if "pylops_mpi" not in sys.modules:
        return Team()
    from .mpi.discovery import mpi_team

    return mpi_team(things) or Team()
