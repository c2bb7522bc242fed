"""A node's samples are timed anew, as after a reset or step of its clock."""

from typing import NamedTuple


class Jump(NamedTuple):
    node: str
    seconds: float  # by which its clock went forward; 0 if only the feed's timing of it changed
    resumes: int  # the center's index of its first sample afterwards
