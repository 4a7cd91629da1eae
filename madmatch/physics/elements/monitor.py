"""Monitors and other instruments, which are drifts. Only `correct` tells them apart."""

from __future__ import annotations

from madmatch.physics.elements.declaration import ElementType, Slicing, attribute_names

_READS = {"monitor": "xy", "hmonitor": "x", "vmonitor": "y", "instrument": "", "placeholder": ""}

TYPES = (
    *(
        ElementType(name, attribute_names(), slicing=Slicing(sets_lrad=True), reads=planes)
        for name, planes in _READS.items()
    ),
    *(ElementType(name, attribute_names()) for name in ("slmonitor", "blmonitor", "imonitor")),
)
