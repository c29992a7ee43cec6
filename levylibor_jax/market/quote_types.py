"""What the number of a cap's or a swaption's quote can be."""

VOL_TYPES = ("normal", "black")
# A plain premium is a cap's or a payer's, paid today. A forward one is paid when the swap starts.
PREMIUMS = tuple(f"{when}{side}premium" for when in ("", "forward ") for side in ("", "put ", "straddle "))
