"""Laws that users bring, from public decks and reports. `args` is a flat array in each.

`jw.System(**LAWS[name]._asdict())` is a law's system. `tables.json` holds relative permeabilities
from OPM's opm-data, each with its source and licence.
"""

from benchmarks.laws import flows, porous
from benchmarks.laws.law import Law

LAWS: dict[str, Law] = porous.LAWS | flows.LAWS
