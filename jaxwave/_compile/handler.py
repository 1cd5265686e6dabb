"""The function that XLA calls: it runs a program on each problem of a batch.

Offsets are those of jaxlib's `xla/ffi/api/c_api.h`. The first result holds nothing, and has the
shape of the batch. Each other buffer starts with the same axes, of length one if it is shared out.
"""

import pathlib
import platform
import re
import sys
from collections.abc import Sequence
from functools import cache

import jax

# The versions of the interface in which the offsets below have been checked.
_KNOWN = {(0, 3), (0, 4), (0, 5)}
# The scratch space starts with five pointers: to the operands that a program shares with its
# external functions, to their scratch space, to a table of them, and to the program's `TABLES`.
HEADER = 48
TABLES = {"own": 3, "shared": 4}

ENTRY = """
define void @entry(ptr %s, ptr %own, ptr %shared) nounwind {
  %own.p = getelementptr ptr, ptr %s, i64 3
  store ptr %own, ptr %own.p
  %shared.p = getelementptr ptr, ptr %s, i64 4
  store ptr %shared, ptr %shared.p
  tail call void @f0(ptr %s)
  ret void
}
"""
EXTERNAL_CALL = """
define internal void @external(ptr %s, i64 %index, ptr %own) nounwind {
  %shared = load ptr, ptr %s
  %scratch.p = getelementptr ptr, ptr %s, i64 1
  %scratch = load ptr, ptr %scratch.p
  %table.p = getelementptr ptr, ptr %s, i64 2
  %table = load ptr, ptr %table.p
  %function.p = getelementptr ptr, ptr %table, i64 %index
  %function = load ptr, ptr %function.p
  tail call void %function(ptr %scratch, ptr %own, ptr %shared)
  ret void
}
"""


@cache
def interface_version() -> tuple[int, ...] | None:
    """That of jaxlib's foreign functions, if this module can serve it on this platform."""
    if sys.platform not in ("linux", "darwin") or platform.machine() not in (
        "x86_64",
        "aarch64",
        "arm64",
    ):
        return None
    try:
        header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        return None
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    return version if version in _KNOWN else None


def _field(name: str, kind: str, base: str, offset: int) -> str:
    return (
        f"%{name}.p = getelementptr i8, ptr %{base}, i64 {offset}\n"
        f"  %{name} = load {kind}, ptr %{name}.p"
    )


def _item(name: str, kind: str, base: str, index: str) -> str:
    return (
        f"%{name}.p = getelementptr {kind}, ptr %{base}, i64 %{index}\n"
        f"  %{name} = load {kind}, ptr %{name}.p"
    )


def dispatcher() -> str:
    """Assembly for `dispatch(frame, plan)`. `plan` lays out what differs between programs."""
    major, minor = interface_version() or (0, 0)
    return f"""
declare ptr @malloc(i64)
declare void @free(ptr)
@message = private constant [26 x i8] c"jaxwave ran out of memory\\00"

; Where the part of a buffer for the problem at `position` starts.
define internal ptr @locate(ptr %buffer, i64 %bytes, i64 %rank, ptr %position) {{
start:
  {_field("data", "ptr", "buffer", 24)}
  {_field("dims", "ptr", "buffer", 40)}
  br label %head
head:
  %axis = phi i64 [0, %start], [%axis.next, %body]
  %flat = phi i64 [0, %start], [%flat.next, %body]
  %more = icmp slt i64 %axis, %rank
  br i1 %more, label %body, label %end
body:
  {_item("extent", "i64", "dims", "axis")}
  {_item("at", "i64", "position", "axis")}
  %single = icmp eq i64 %extent, 1
  %own = select i1 %single, i64 0, i64 %at
  %scaled = mul i64 %flat, %extent
  %flat.next = add i64 %scaled, %own
  %axis.next = add i64 %axis, 1
  br label %head
end:
  %offset = mul i64 %flat, %bytes
  %result = getelementptr i8, ptr %data, i64 %offset
  ret ptr %result
}}

define internal void @locate_all(
    ptr %table, ptr %buffers, ptr %sizes, i64 %count, i64 %rank, ptr %position) {{
start:
  br label %head
head:
  %i = phi i64 [0, %start], [%i.next, %body]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %body, label %end
body:
  {_item("buffer", "ptr", "buffers", "i")}
  {_item("bytes", "i64", "sizes", "i")}
  %found = call ptr @locate(ptr %buffer, i64 %bytes, i64 %rank, ptr %position)
  %slot = getelementptr ptr, ptr %table, i64 %i
  store ptr %found, ptr %slot
  %i.next = add i64 %i, 1
  br label %head
end:
  ret void
}}

; Set `position` to that of a problem, and say whether the batch has one with that number.
define internal i1 @seek(i64 %problem, i64 %rank, ptr %dims, ptr %position) {{
start:
  br label %head
head:
  %left = phi i64 [%rank, %start], [%axis, %divide]
  %rest = phi i64 [%problem, %start], [%rest.next, %divide]
  %more = icmp sgt i64 %left, 0
  br i1 %more, label %body, label %end
body:
  %axis = sub i64 %left, 1
  {_item("extent", "i64", "dims", "axis")}
  %empty = icmp eq i64 %extent, 0
  br i1 %empty, label %none, label %divide
divide:
  %at = urem i64 %rest, %extent
  %slot = getelementptr i64, ptr %position, i64 %axis
  store i64 %at, ptr %slot
  %rest.next = udiv i64 %rest, %extent
  br label %head
none:
  ret i1 false
end:
  %exists = icmp eq i64 %rest, 0
  ret i1 %exists
}}

define ptr @dispatch(ptr %frame, ptr %plan) {{
start:
  {_field("extension", "ptr", "frame", 8)}
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %examine, label %prepare
examine:
  {_field("type", "i32", "extension", 8)}
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %describe, label %prepare
describe:
  {_field("metadata", "ptr", "extension", 24)}
  %version = getelementptr i8, ptr %metadata, i64 8
  store {{i64, ptr, i32, i32}} {{i64 24, ptr null, i32 {major}, i32 {minor}}}, ptr %version
  %traits = getelementptr i8, ptr %metadata, i64 32
  store i32 0, ptr %traits
  ret ptr null
prepare:
  {_field("operand_count", "i64", "frame", 56)}
  {_field("operands", "ptr", "frame", 72)}
  {_field("all_results", "i64", "frame", 96)}
  {_field("batch_first", "ptr", "frame", 112)}
  %batch = load ptr, ptr %batch_first
  %results = getelementptr ptr, ptr %batch_first, i64 1
  %result_count = sub i64 %all_results, 1
  {_field("rank", "i64", "batch", 32)}
  {_field("dims", "ptr", "batch", 40)}
  {_field("entry", "ptr", "plan", 0)}
  {_field("own_bytes", "i64", "plan", 8)}
  {_field("all_bytes", "i64", "plan", 16)}
  {_field("shared_count", "i64", "plan", 24)}
  %sizes = getelementptr i64, ptr %plan, i64 4
  %result_sizes = getelementptr i64, ptr %sizes, i64 %operand_count
  %externals = getelementptr i64, ptr %result_sizes, i64 %result_count
  %count = add i64 %operand_count, %result_count
  %words = add i64 %count, %rank
  %extra = mul i64 %words, 8
  %total = add i64 %all_bytes, %extra
  %s = call ptr @malloc(i64 %total)
  %failed = icmp eq ptr %s, null
  br i1 %failed, label %refuse, label %fill
refuse:
  {_field("api", "ptr", "frame", 16)}
  {_field("create", "ptr", "api", 48)}
  %details = alloca {{i64, ptr, ptr, i32}}
  store {{i64, ptr, ptr, i32}} {{i64 28, ptr null, ptr @message, i32 8}}, ptr %details
  %error = call ptr %create(ptr %details)
  ret ptr %error
fill:
  %table = getelementptr i8, ptr %s, i64 %all_bytes
  %own = getelementptr ptr, ptr %table, i64 %shared_count
  %result_table = getelementptr ptr, ptr %table, i64 %operand_count
  %position = getelementptr ptr, ptr %table, i64 %count
  %lent = getelementptr i8, ptr %s, i64 %own_bytes
  store ptr %table, ptr %s
  %second = getelementptr ptr, ptr %s, i64 1
  store ptr %lent, ptr %second
  %third = getelementptr ptr, ptr %s, i64 2
  store ptr %externals, ptr %third
  br label %head
head:
  %problem = phi i64 [0, %fill], [%problem.next, %body]
  %more = call i1 @seek(i64 %problem, i64 %rank, ptr %dims, ptr %position)
  br i1 %more, label %body, label %end
body:
  call void @locate_all(
    ptr %table, ptr %operands, ptr %sizes, i64 %operand_count, i64 %rank, ptr %position)
  call void @locate_all(
    ptr %result_table, ptr %results, ptr %result_sizes, i64 %result_count, i64 %rank, ptr %position)
  call void %entry(ptr %s, ptr %own, ptr %table)
  %problem.next = add i64 %problem, 1
  br label %head
end:
  call void @free(ptr %s)
  ret ptr null
}}
"""


def handler(dispatch: int, plan: Sequence[int]) -> str:
    """Assembly for `handler(frame)`, which calls the dispatcher at an address.

    `plan` has the program's address, the bytes of its scratch space and of that with its external
    functions', the number of shared operands, the bytes of each operand and result in one problem,
    and the address of each external function.
    """
    return f"""
@plan = private constant [{len(plan)} x i64] [{", ".join(f"i64 {word}" for word in plan)}]
define ptr @handler(ptr %frame) {{
  %dispatch = inttoptr i64 {dispatch} to ptr
  %error = call ptr %dispatch(ptr %frame, ptr @plan)
  ret ptr %error
}}
"""
