"""Reading a protocol in any known format."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from fastdvh._core.errors import InputError
from fastdvh._io.guards import shown
from fastdvh._io.protocol.tables import from_mapping, read_toml
from fastdvh._io.protocol.written import Written
from fastdvh._io.recognise import as_path

ProtocolLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def read_protocol(protocol: ProtocolLike) -> Written:
    """A protocol from its file, or from a dictionary that is shaped like the TOML file."""
    if isinstance(protocol, Mapping):
        return from_mapping(protocol)
    if not isinstance(protocol, str | os.PathLike):
        raise InputError("`protocol` must be a file's path, or a dictionary by structure")
    path = as_path(protocol)
    try:
        return read_toml(path)
    except OSError as error:
        raise InputError(f"cannot read the protocol {shown(path)}: {error.strerror}") from None
