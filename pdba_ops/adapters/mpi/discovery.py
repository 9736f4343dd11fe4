"""Whether a problem holds pylops-mpi objects, and which ranks they live on."""

from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI
from pylops_mpi import DistributedArray, MPILinearOperator, MPIStackedLinearOperator, StackedDistributedArray
from pylops_mpi.proximal import MPIProxOperator

from .team import MpiTeam

MPI_ARRAYS = (DistributedArray, StackedDistributedArray)
MPI_OPERATORS = (MPILinearOperator, MPIStackedLinearOperator)


def mpi_team(things: Any) -> MpiTeam | None:
    """The team of the pylops-mpi objects among ``things``, or None if there are none."""
    found = list(mpi_objects(things))
    if not found:
        return None
    comms = [each.base_comm for each in found if hasattr(each, "base_comm")] or [MPI.COMM_WORLD]
    if any(MPI.Comm.Compare(comms[0], comm) not in (MPI.IDENT, MPI.CONGRUENT) for comm in comms[1:]):
        raise ValueError(
            "The pylops-mpi objects live on different communicators. Give all one base_comm, and write "
            "MPILinearOperator(Op, base_comm=...) in place of asmpilinearoperator(Op), which takes none."
        )
    return MpiTeam.of(comms[0])


def is_mpi_array(thing: Any) -> bool:
    return isinstance(thing, MPI_ARRAYS)


def is_mpi_operator(thing: Any) -> bool:
    return isinstance(thing, MPI_OPERATORS)


def mpi_objects(thing: Any, holders: tuple[Any, ...] = ()) -> Iterator[Any]:
    """Yield the MPI terms, arrays and operators in ``thing``. A stack or a product stands for its members."""
    if any(thing is each for each in holders):
        return
    members: Any = ()
    if isinstance(thing, list | tuple):
        members = () if thing and isinstance(thing[0], int | float | complex) else thing
    elif isinstance(thing, StackedDistributedArray):
        members = thing.distarrays
    elif isinstance(thing, MPI_OPERATORS):
        # These say COMM_WORLD whatever their members use.
        parts = [*getattr(thing, "args", ()), *getattr(thing, "ops", ()), getattr(thing, "A", None)]
        members = [each for each in parts if isinstance(each, MPI_OPERATORS)]
    elif hasattr(thing, "prox") and not isinstance(thing, type):
        members = list(getattr(thing, "__dict__", {}).values())
    elif isinstance(thing, Mapping) and not hasattr(thing, "shape"):  # a DOK matrix is a dict too
        members = list(thing.values())
    if isinstance(thing, MPIProxOperator) or (isinstance(thing, MPI_ARRAYS + MPI_OPERATORS) and not members):
        yield thing
    for member in members:
        yield from mpi_objects(member, (*holders, thing))
