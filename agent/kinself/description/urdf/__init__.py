"""URDF in and out: the maker's model as a prior, and the learned chain for other programs."""

from kinself.description.urdf.parser import UrdfChain, read_urdf
from kinself.description.urdf.writer import export, write_urdf

__all__ = ["UrdfChain", "export", "read_urdf", "write_urdf"]
