"""Numbers and names as every result shows them."""


def dose_text(dose: float, unit: str | None) -> str:
    """A dose with its unit."""
    return f"{dose:.4g} {unit}" if unit else f"{dose:.4g}"


def percent(volume: float | None) -> str:
    """A volume, or a dash for none."""
    return "-" if volume is None else f"{volume:.1%}"


def titled(title: str, name: str | None) -> str:
    """A title with its structure's name, if that has one."""
    return f"{title}: {name}" if name else title
