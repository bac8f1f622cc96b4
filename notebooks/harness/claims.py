"""A notebook's claims, which are asserted where they are meant to hold and otherwise reported."""

from collections.abc import Mapping


def check(claims: Mapping[str, object], must_hold: bool) -> None:
    """Print whether each is true of this run. If they must hold, one that does not is an error."""
    for claim, holds in claims.items():
        print(f"{'Holds' if holds else 'Does not hold here'}: {claim}.")
    failed = [claim for claim, holds in claims.items() if not holds]
    assert not (must_hold and failed), f"At these settings it should hold that {failed[0]}."
