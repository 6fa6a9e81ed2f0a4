"""Pytrees on disk: one .npz of plain arrays, with a JSON description of their structure."""

from ._archive import Damaged, read, write
from ._encoding import decode, encode

__all__ = ["Damaged", "decode", "encode", "read", "write"]
