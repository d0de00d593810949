"""The names of the axes, which every layer shares: in errors, in files and on labelled arrays."""

PAIR = ("origin", "destination")
"""The axes of a table of flows, rates or preferences."""

STOCK = ("birthplace", "residence")
"""The axes of a table of migrant stocks, with the natives on the diagonal."""

PERIOD = ("year0", "year1")
"""The years in which a period starts and ends. `year0` is an axis; `year1` lies along it."""

SPLITS = ("sex", "age", "birthplace", "type")
"""What a flow table may be split by, besides its periods. The parts add up to the whole."""

SEXES = ("female", "male")
"""The labels of the axis `sex`, in the order that the array layers use."""

USUAL_SEX_RATIO = 1.05
"""Boys for each girl at birth, by which births are put on that axis where the data do not say."""

MOVES = ("outward", "return", "transit")
"""The labels of the axis `type`: from the country of birth, back to it, or between two others."""

SAMPLE = "sample_share"
"""The coordinate, or the column, that gives a simulated sample's share of the population."""
