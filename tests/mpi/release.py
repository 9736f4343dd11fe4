"""Checkpoints that two ranks wrote with earlier releases."""

from tests.release.problems import MPI_CHECKPOINTS
from tests.release.test_files import assert_opens_and_goes_on


def check_each_format_opens_whole_and_goes_on_to_the_answer():
    for name, case in MPI_CHECKPOINTS.items():
        assert_opens_and_goes_on(name, *case)
