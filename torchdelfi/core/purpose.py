"""What a round's fit is for, which says how much time it may take."""

from enum import Enum, auto


class Purpose(Enum):
    DRAFT = auto()  # it only aims the next round, so it is made in haste
    INTERIM = auto()  # it is also compared with the next, to tell whether the posterior has settled
    FINAL = auto()  # it may be the result, so it is also examined
