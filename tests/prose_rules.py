"""The national systems, written out from their prose with no use of the library.

Each takes a state and the year's ordinary and special claims, and gives the next state.
"""

import math
from fractions import Fraction

BELGIAN = [54, 54, 54, 57, 60, 63, 66, 69, 73, 77, 81, 85, 90, 95, 100, 105, 111, 117, 123, 130]
BELGIAN += [140, 160, 200]
JAPANESE = [164, 128, 112, 98, 87, 81, 71, 60, 58, 56, 54, 52, 51, 50, 49, 48, 47, 45, 43, 37]
JAPANESE_DEARER = [
    164,
    128,
    112,
    98,
    87,
    81,
    80,
    79,
    78,
    77,
    75,
    73,
    71,
    69,
    67,
    64,
    62,
    60,
    58,
    56,
]


def france(state, full, shared=0):
    coefficient, clean, at_50 = state
    if not full + shared:
        clean, at_50 = min(clean + 1, 2), min(at_50 + 1, 3) if coefficient == 50 else 0
        return min(max(coefficient * 95 // 100, 50), 100 if clean == 2 else 350), clean, at_50
    if coefficient == 50 and at_50 == 3:
        full, shared = (full - 1, shared) if full else (0, shared - 1)
    return (
        min(math.floor(coefficient * Fraction(5, 4) ** full * Fraction(9, 8) ** shared), 350),
        0,
        0,
    )


def belgium(state, claims, _=0):
    level, clean = min(max(state[0] - 1 + 5 * claims, 0), 22), 0 if claims else min(state[1] + 1, 4)
    return min(level, 14) if clean == 4 else level, clean


def italy(state, claims, _=0):
    return (min(state[0] + 2 + 3 * (min(claims, 4) - 1), 18) if claims else max(state[0] - 1, 1),)


def japan(state, claims, minor=0):
    steps = 3 * claims + minor
    grade = max(state[0] - steps, 1) if steps else min(state[0] + 1, 20)
    return grade, min(max(state[1] - 1, 0) + steps, 6)


def taiwan(state, claims, _=0):
    return (min(state[0] + 3 * claims, 10) if claims else max(state[0] - 1, 1),)


def singapore(state, claims, _=0):
    return (max(state[0] - 30 * claims, 0) if claims else min(state[0] + 10, 50),)


ENTRIES = {
    france: (100, 0, 0),
    belgium: (11, 0),
    italy: (14,),
    japan: (6, 0),
    taiwan: (4,),
    singapore: (0,),
}
KINDS = {france: "shared", japan: "minor"}
MEMORIES = {france: ["clean_years", "years_at_50"], belgium: ["clean_years"], japan: ["counter"]}


def japanese_premium(state):
    return (JAPANESE_DEARER if state[1] else JAPANESE)[state[0] - 1]
