"""The studies' names. Listing them imports nothing."""

STUDIES = {
    "distance": "The best PEB and the best rate against range, by architecture and panel size",
    "power": "MUSIC's RMSE, the PEB and the rate against power, with both baselines",
    "beams": "Focusing in the near field and steering in the far field",
    "coverage": "The PEB over an area, and the share of it inside the limit",
    "pareto": "The boundary between rate and PEB, by architecture and baseline",
    "pareto-si": "That boundary by SI limit",
    "pareto-chains": "That boundary by the numbers of TX and RX chains",
    "bandwidth": "The PEB, the RMSE and the rate against bandwidth, at equal energy",
    "sweep": "Your own: a scenario played for each value of one key",
}
"""Each is defined in the module that its first word names, under its name in capitals."""
