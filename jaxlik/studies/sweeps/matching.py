"""Match the maxima between neighbouring values, where they cannot be followed."""

import itertools

import numpy as np

from jaxlik.execution.job import Job, run
from jaxlik.search.estimate import DEFAULT
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.studies.sweeps.diagram import BOUNDARY, FOLD, OVERTAKE, Branch, Diagram, Event
from jaxlik.studies.sweeps.overtaking import changes_of_leader
from jaxlik.studies.sweeps.searching import Searched

_NO_MAXIMUM = -1
_Climbs = dict[int, int]
"""The maximum that a climb from each maximum reaches at the neighbouring value."""


def _climbs(source: Searched, target: Searched) -> _Climbs:
    """Any new maximum that they reach becomes known at the target."""
    maxima, setup = source.competitive(), target.maxima.setup
    starts = np.reshape([source.maxima.points[each] for each in maxima], (-1, setup.layout.size))
    starts, reached = setup.imposed(starts), np.full(len(maxima), _NO_MAXIMUM)
    if (inside := setup.admits(starts)).any():
        outcome = run(Job(setup, DEFAULT, starts[inside], target.maxima.batch_size))
        reached[inside] = target.maxima.assign(outcome, DEFAULT)
    return dict(zip(maxima, reached.tolist(), strict=True))


def matched_diagram(searches: list[Searched]) -> Diagram:
    """Two maxima are on one branch if a climb from each, at the other's value, reaches the other."""
    pairs = list(itertools.pairwise(searches))
    for left, right in pairs:  # Carry each maximum as far as it goes, one way and then the other.
        _climbs(left, right)
    backward = [_climbs(right, left) for left, right in reversed(pairs)][::-1]
    forward = [_climbs(left, right) for left, right in pairs]

    members: list[list[tuple[int, int]]] = []
    branch_of = [dict[int, int]() for _ in searches]
    for place, search in enumerate(searches):
        for maximum in search.competitive():
            before = backward[place - 1].get(maximum, _NO_MAXIMUM) if place else _NO_MAXIMUM
            if before in branch_of[place - 1] and forward[place - 1].get(before) == maximum:
                number = branch_of[place - 1][before]
            else:
                number = len(members)
                members.append([])
            members[number].append((place, maximum))
            branch_of[place][maximum] = number

    branches = [_branch(searches, own) for own in members]
    events = []
    for number, (own, branch) in enumerate(zip(members, branches, strict=True)):
        (first, at_first), (last, at_last) = own[0], own[-1]
        if first > 0:
            reached = backward[first - 1].get(at_first, _NO_MAXIMUM)
            events.append(_end(branch, number, 0, searches[first - 1].value, reached))
        if last < len(pairs):
            reached = forward[last].get(at_last, _NO_MAXIMUM)
            events.append(_end(branch, number, -1, searches[last + 1].value, reached))
    # A maximum cannot be the highest at its fold, so there another must have overtaken it.
    at_boundary = {(each.branches[0], each.bracket) for each in events if each.kind == BOUNDARY}
    for event in _overtakings(searches, members, branches):
        if not any((number, event.bracket) in at_boundary for number in event.branches):
            events.append(event)
    return Diagram(branches, events, branch_of, [])


def _branch(searches: list[Searched], members: list[tuple[int, int]]) -> Branch:
    return Branch(
        index=0,
        values=np.array([searches[place].value for place, _ in members]),
        flat=np.array([searches[place].maxima.points[maximum] for place, maximum in members]),
        logliks=np.array([searches[place].maxima.logliks[maximum] for place, maximum in members]),
    )


def _bracketed(
    kind: str, branch: Branch, row: int, other: float, branches: list[int], detail: str
) -> Event:
    """An event between a row of a branch and another value. It takes that row's parameters."""
    low, high = sorted([float(branch.values[row]), other])
    flat, loglik = branch.flat[row], branch.logliks[row]
    return Event(kind, (low + high) / 2, flat, loglik, branches, detail, (low, high))


def _end(branch: Branch, number: int, row: int, other: float, reached: int) -> Event:
    kind = BOUNDARY if reached == _NO_MAXIMUM else FOLD
    detail = "the maximum appears" if row == 0 else "the maximum vanishes"
    return _bracketed(kind, branch, row, other, [number], detail)


def _overtakings(
    searches: list[Searched], members: list[list[tuple[int, int]]], branches: list[Branch]
) -> list[Event]:
    logliks = np.full((len(branches), len(searches)), -np.inf)
    for levels, own, branch in zip(logliks, members, branches, strict=True):
        levels[[place for place, _ in own]] = branch.logliks
    events = []
    for place, old, new in changes_of_leader(logliks, SAME_LOGLIK):
        row, before = place - members[new][0][0], searches[place - 1].value
        events.append(_bracketed(OVERTAKE, branches[new], row, before, [old, new], ""))
    return events
