"""Write numbers as people read them, on the terminal and in the report."""

import math

# What stands in the place of a missing figure.
NOTHING = "–"

_SIGNIFICANT_DIGITS = 3
_MOST_DECIMALS = 8
_MILLION = 1e6
# From this size on, a float cannot hold every digit before the decimal point.
_HUGE = 1e15
# Below this size, a power of ten may not be a float.
_TINY = 1e-300
# A scale below this share of the value is rounding error, and says nothing of its precision.
_NEGLIGIBLE_SCALE = 1e-10
_SMALLEST_P_VALUE = 0.001


def decimals_for(scale: float) -> int:
    """Return the number of decimals that show three significant digits of a positive `scale`.

    It is negative for a scale of 1,000 or more.
    """
    return _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(scale))


def number(value: float | None, scale: float | None = None) -> str:
    """Write a value, rounded so that `scale` keeps three significant digits.

    The scale is usually the value's standard error. Without one, the value itself keeps six
    significant digits.
    """
    if value is None:
        return NOTHING
    if not scale or _is_negligible(scale, value):
        return _number_without_scale(value)
    decimals = max(decimals_for(scale), 0)
    if decimals > _MOST_DECIMALS or abs(value) >= _HUGE:
        return _with_exponent(value, scale)
    # Adding 0.0 turns a rounded -0.0 into 0.0.
    rounded = round(value, decimals) + 0.0
    return f"{rounded:,.{decimals}f}"


def _is_negligible(scale: float, value: float) -> bool:
    return scale < _NEGLIGIBLE_SCALE * abs(value)


def _with_exponent(value: float, scale: float) -> str:
    """Write at least four digits, and as many as reach the third significant digit of `scale`."""
    further_digits = decimals_for(scale) - decimals_for(max(abs(value), scale))
    return f"{value:.{_SIGNIFICANT_DIGITS + max(further_digits, 1)}g}"


def with_shared_exponent(
    values: list[float | None], estimate: float, se: float | None
) -> list[str]:
    """Write a result's figures in one unit of thousands or thousandths, as `4,512e6` and `138e6`.

    They keep three significant digits of the standard error, or without one, six of the estimate.
    """
    scale = se if se and not _is_negligible(se, estimate) else abs(estimate) / 1000
    exponent = 3 * math.floor(math.log10(scale) / 3) if scale > _TINY else 0
    if exponent == 0:
        return [number(value, se) for value in values]
    unit = 10.0**exponent
    cells = []
    for value in values:
        if value is None:
            cells.append(NOTHING)
        elif abs(value) < scale / 100:
            # In the shared unit, it would be rounded to 0.
            cells.append(f"{value:.{_SIGNIFICANT_DIGITS}g}")
        else:
            cells.append(f"{number(value / unit, scale / unit)}e{exponent}")
    return cells


def _number_without_scale(value: float) -> str:
    if _MILLION <= abs(value) < _HUGE:
        # Six significant digits would need an exponent here.
        return f"{value:,.0f}"
    return f"{value:,.6g}"


def count_or_mean(count: float) -> str:
    """Write a count. Its mean over several completed samples gets one decimal."""
    return f"{count:,.1f}".removesuffix(".0")


def percent(share: float | None, decimals: int = 1, signed: bool = False) -> str:
    """Write a share as a percentage. If `signed` is set, a positive one has a plus sign."""
    if share is None:
        return NOTHING
    sign = "+" if signed else ""
    return f"{100 * share:{sign},.{decimals}f}%"


def confidence_level(confidence: float) -> str:
    """Write a confidence level such as 0.95 as `95%`."""
    return f"{100 * confidence:g}%"


def p_value(p: float | None) -> str:
    """Write a p-value with three decimals, or as `<0.001`."""
    if p is None:
        return NOTHING
    if p < _SMALLEST_P_VALUE:
        return f"<{_SMALLEST_P_VALUE}"
    return f"{p:.3f}"


def span(low: float, high: float) -> str:
    """Write a range as `low to high`, or as one number if both ends read the same."""
    low_text = number(low)
    high_text = number(high)
    if low_text == high_text:
        return low_text
    return f"{low_text} to {high_text}"
