"""Formats of positions that are no tables. SUMO's is read, and the others are refused by name."""

import re

from todg_jax.files.frames import Frame
from todg_jax.files.sumo import read_fcd
from todg_jax.files.text import fault

PASS_A_TABLE = (
    "read it yourself and pass a DataFrame, as in positions={'device_file': "
    "pandas.DataFrame({'time': seconds, 'id': ids, 'x': east, 'y': north})}, or with 'lat' and "
    "'lon' in place of 'x' and 'y'"
)

_HEAD_CHARACTERS = 2**16
# These have no mark in their text, or are no text.
_BY_SUFFIX = {
    ".movements": "a BonnMotion file",
    ".shp": "a shapefile",
    ".gpkg": "a GeoPackage",
    ".fit": "a FIT file",
    ".pbf": "an OpenStreetMap file",
    ".kmz": "a KML file",
}
_BY_CONTENT = {
    r"^[ \t]*\$(node_\(\d+\) set|ns_ at) ": "an ns-2 movement file",
    r"^\$G[A-Z](GGA|RMC|GLL|GSA|GSV|VTG),": "an NMEA log",
    r'\A\s*\{[\s\S]*"coordinates"\s*:\s*\[': "a GeoJSON file",
    r"\A\s*(MULTI)?(POINT|LINESTRING) ?\(": "a WKT file",
}
_BY_ROOT = {
    "gpx": "a GPX file",
    "kml": "a KML file",
    "TrainingCenterDatabase": "a TCX file",
    "osm": "an OpenStreetMap file",
    **dict.fromkeys(
        ("routes", "net", "netstate", "tripinfos", "full-export"),
        "a SUMO file, but not the XML of --fcd-output,",
    ),
}
# The first element, after any declaration and comments.
_ROOT = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->)*+<(?:!DOCTYPE\s+)?([\w:.-]+)", re.DOTALL)


def _refusal(kind: str) -> ValueError:
    return fault(f"{kind} is not a format that can be read; {PASS_A_TABLE}")


def refuse_by_suffix(name: str) -> None:
    """Refuse a file whose name shows another format, also under a suffix such as .gz."""
    for suffix, kind in _BY_SUFFIX.items():
        if name.lower().removesuffix(".gz").endswith(suffix):
            raise _refusal(kind)


def read_other_format(text: str) -> Frame | None:
    """Read SUMO's XML, refuse any other known format, and return None for what may be a table."""
    head = text[:_HEAD_CHARACTERS]
    root = _ROOT.match(head)
    if root:
        if root[1] == "fcd-export":
            return read_fcd(text)
        if root[1] in _BY_ROOT:
            raise _refusal(_BY_ROOT[root[1]])
        # A header such as <lat>,<lon> closes no element.
        if "</" in head or "/>" in head:
            raise _refusal(f"XML of <{root[1]:.40}>")
    for pattern, kind in _BY_CONTENT.items():
        if re.search(pattern, head, re.MULTILINE):
            raise _refusal(kind)
    return None
