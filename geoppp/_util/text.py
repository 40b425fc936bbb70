"""Amounts, estimates, ratios and p-values as text."""

import math


def amount(value: float, unit: str = "m") -> str:
    """A whole number from 100 up, or else three significant digits, with its unit."""
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def p_text(value: float) -> str:
    return "–" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


SMALLEST_RATIO, LARGEST_RATIO = 1e-4, 1e4  # set by hand: past these, the digits mean nothing


def significant(value: float, error: float = math.inf) -> str:
    """Three significant digits; more if they come before the point, or an ``error`` needs them."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if value == 0:
        return "0"
    if not 1e-8 <= abs(value) < 1e9:
        return f"{value:.2e}".replace("-", "−")
    decimals = 2 - math.floor(math.log10(abs(float(f"{value:.3g}"))))
    if 1e-9 * abs(value) < error < math.inf:
        decimals = max(decimals, -math.floor(math.log10(error)))
    return f"{value:,.{max(decimals, 0)}f}".replace("-", "−")


def ratio_text(ratio: float) -> str:
    """Two decimals, fewer from 10 up, and a third only where two would not tell it from 1."""
    if ratio == 0 or not math.isfinite(ratio):
        return significant(ratio)
    if ratio < SMALLEST_RATIO:
        return f"<{SMALLEST_RATIO:g}"
    if ratio > LARGEST_RATIO:
        return f">{LARGEST_RATIO:,g}"
    if ratio < 0.1:
        return f"{ratio:#.2g}"
    if 0.0005 < abs(ratio - 1) <= 0.005:
        return f"{ratio:.3f}"
    return f"{ratio:.2f}" if ratio < 1 else significant(ratio)


def count_text(count: float) -> str:
    """A count that may be an expectation, or hold shares of events."""
    if count >= 100 or float(count).is_integer():
        return f"{count:,.0f}"
    return f"{count:.1f}" if count >= 1 else f"{count:.2g}" if count >= 0.01 else "<0.01"


def percent_text(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def joined(parts: list[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} {last} {parts[-1]}"
