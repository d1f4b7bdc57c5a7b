"""The processes that share a run: one, or the ranks of an MPI communicator."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, NoReturn

from rdsim.base.errors import InputError, RdsimError

# What launchers tell a process, as (count of ranks, own rank). Those of Open MPI, MPICH and MVAPICH
# come before Slurm, which may have started only their daemons.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_RANK_ALONE = ("PALS_RANKID", "PMIX_RANK", "PMI_RANK")  # all that some launchers tell


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def _launch() -> tuple[int | None, int]:
    """The count of ranks, or None if only MPI knows it; and this process's rank."""
    for count_name, rank_name in _LAUNCHERS:
        if count := _number(count_name):
            return count, _number(rank_name) or 0
    ranks = (rank for rank in map(_number, _RANK_ALONE) if rank is not None)
    return next(((None, rank) for rank in ranks), (1, 0))


def speaks() -> bool:
    """Say whether this process is the one to tell the user what all ranks know."""
    return _launch()[1] == 0


def launched_communicator() -> Any:
    """MPI's world, if this process is one of several that a launcher started; else None."""
    count, rank = _launch()
    if count == 1:
        return None
    started = f"{count} ranks were started" if count else f"This is rank {rank} of an MPI job"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            f'{started}, but mpi4py or MPI is missing. Install rdsim\'s extra: pip install ".[mpi]"'
        ) from None
    world = MPI.COMM_WORLD
    if world.size != (count or world.size) or rank >= world.size:
        raise InputError(
            f"{started}, but mpi4py sees {world.size}. Use the launcher of the MPI library that "
            "mpi4py loads."
        )
    return world if world.size > 1 else None


class Communicator:
    def __init__(self, comm: Any = None) -> None:
        self.comm: Any = comm if comm is not None and comm.size > 1 else None
        self.rank: int = comm.rank if self.comm else 0
        self.size: int = comm.size if self.comm else 1
        self.leads = self.rank == 0
        self._shared: BaseException | None = None

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value, on every rank."""
        return list(self.comm.allgather(value)) if self.comm else [value]

    def ranks_on_this_machine(self) -> int:
        import socket

        return self.gather(socket.gethostname()).count(socket.gethostname())

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run a block without communication.

        If it fails as foreseen on one rank, it fails on all.
        """
        failure = None
        try:
            yield
        except (RdsimError, OSError) as error:
            failure = error
        self._shared = next(filter(None, self.gather(failure)), None)
        if self._shared is not None:
            raise self._shared

    def is_shared(self, error: BaseException) -> bool:
        """Say whether every rank has this error."""
        return self.size == 1 or error is self._shared

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job on any other failure, for the other ranks would wait for ever."""
        try:
            yield
        except BaseException as error:
            # Outside ``together``, an RdsimError comes only from what all ranks know.
            if isinstance(error, RdsimError) or self.is_shared(error):
                raise
            self.abort("interrupted" if isinstance(error, KeyboardInterrupt) else repr(error))

    def abort(self, cause: str) -> NoReturn:
        print(
            f"error: rank {self.rank}: {cause}. The frames stored so far are kept.",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.2)  # for the launcher to pass the message on
        self.comm.Abort(1)
        raise SystemExit(1)
