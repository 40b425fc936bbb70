"""The geoppp Processing provider. It holds no statistics: each tool runs the geoppp command."""


def classFactory(iface: object) -> object:
    """The entry point that QGIS calls."""
    from .provider import Plugin

    return Plugin(iface)
