"""Seeded damage to JSON documents."""

import json

_ODD = (
    None,
    True,
    0,
    -1,
    1,
    2.5,
    127,
    1e-300,
    1e300,
    10**30,
    float("nan"),
    "inf",
    "",
    "x",
    [],
    [1, 2, 3],
    {},
    {"a": 1},
)


def damaged(value, rng):
    """A copy with one part replaced, dropped or repeated. It also reaches into JSON that is held as text."""
    if isinstance(value, str) and value.startswith("{"):
        return json.dumps(damaged(json.loads(value), rng))
    if not isinstance(value, dict | list) or not value or rng.random() < 0.03:
        return rng.choice(_ODD)
    copy, keys = value.copy(), list(value) if isinstance(value, dict) else range(len(value))
    (key,) = rng.choices(keys, [len(str(value[key])) ** 0.8 + 5 for key in keys])
    if (chance := rng.random()) < 0.05:
        del copy[key]
    elif chance < 0.1:
        copy[key] = value[rng.choice(keys)]
    else:
        copy[key] = damaged(value[key], rng)
    return copy
