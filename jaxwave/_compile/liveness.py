"""Find the instructions that a program's results need, and give their buffers places in memory."""

import heapq
from collections.abc import Iterable

from .graph import Buffer, Form, Node, Region

_ALIGNMENT = 16


def mark(outputs: Iterable[Buffer]) -> None:
    waiting: list[Node] = []

    def need(buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            if not buffer.live:
                buffer.live = True
                waiting.extend(buffer.writers)

    need(outputs)
    while waiting:
        node = waiting.pop()
        node.waits -= 1
        if node.waits == 0:
            waiting.extend(node.operands)
            if node.parent is not None:
                waiting.append(node.parent)
            if node.reads:
                need(node.reads)
            if node.form == Form.call:
                waiting.extend(node.detail[1])


def _lifetimes(region: Region) -> dict[Buffer, list[int]]:
    """The first and last instruction, in the order of the text, at which each buffer matters."""
    spans: dict[Buffer, list[int]] = {}
    clock = 0

    def walk(region: Region, touched: set[Buffer]) -> None:
        nonlocal clock
        for node in region.nodes:
            form = node.form
            if node.waits > 0 or isinstance(form, str):
                continue
            clock += 1
            buffers = list(node.reads)
            if form == Form.store and node.detail[1].base:
                buffers.append(node.detail[1].base)
            elif form == Form.address:
                buffers.append(node.detail.base)
            elif form == Form.effect:
                buffers += node.detail[1]
            elif form == Form.call:
                buffers += [b for store in node.detail[1] if store.waits <= 0 for b in store.reads]
            elif form == Form.branch:
                for inner in node.detail[1]:
                    walk(inner, touched)
            elif form == Form.loop:
                start, inside = clock, set[Buffer]()
                for inner in node.detail[1:]:
                    walk(inner, inside)
                # What came from before the loop is needed in its next turn too. What is read after
                # it may have been written in any turn.
                buffers = [buffer for buffer in inside if spans[buffer][0] < start]
                loops.append((start, clock, inside))
                touched |= inside
                clock += 1
            for buffer in buffers:
                spans.setdefault(buffer, [clock, clock])[1] = clock
            touched.update(buffers)

    loops: list[tuple[int, int, set[Buffer]]] = []
    walk(region, set())
    for start, end, inside in loops:
        for buffer in inside:
            if spans[buffer][1] > end:
                spans[buffer][0] = min(spans[buffer][0], start)
    return spans


def _padded(buffer: Buffer) -> int:
    return -(-buffer.size // _ALIGNMENT) * _ALIGNMENT


def reserve(buffers: Iterable[Buffer], end: int) -> int:
    """Give buffers places of their own from `end` on, and return the new end."""
    for buffer in buffers:
        buffer.offset, end = end, end + _padded(buffer)
    return end


def share_out(region: Region, end: int) -> int:
    """Like `reserve` for a function's buffers, but one may take the place of one that is over."""
    spans = _lifetimes(region)
    own = [b for b in spans if b.offset < 0 and b.data is None and not b.foreign]
    free: dict[int, list[int]] = {}
    taken: list[tuple[int, int, int]] = []
    for buffer in sorted(own, key=lambda buffer: spans[buffer][0]):
        first, last = spans[buffer]
        while taken and taken[0][0] < first:
            _, size, offset = heapq.heappop(taken)
            free.setdefault(size, []).append(offset)
        if free.get(_padded(buffer)):
            buffer.offset = free[_padded(buffer)].pop()
        else:
            end = reserve([buffer], end)
        heapq.heappush(taken, (last, _padded(buffer), buffer.offset))
    return end
