"""Kernels: functions of one problem, compiled once for all laws of an outline and kept on disk."""

from .derivatives import differentiable_kernel as differentiable_kernel
from .derivatives import fused as fused
from .notice import announcing as announcing
from .task import kernel as kernel
